"""Heavy tails, on both sides of a finite variance."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from chains import Rng, model
from regressions import predictors
from scipy.special import expit


@model()
def student_five(rng: Rng) -> None:
    """Ten parameters that the data leave with the tails of a t with 5 degrees of freedom."""
    pm.StudentT("effect", 5, shape=10)


@model()
def lognormal(rng: Rng) -> None:
    pm.LogNormal("size", 0, 1, shape=4)


@model()
def small_sample(rng: Rng) -> None:
    """The mean and sd of seven observations."""
    y = rng.normal(size=7)
    pm.Normal("y", pm.Normal("mu", 0, 100), pm.HalfCauchy("sigma", 5), observed=y)


@model(culprits=("size",))
def lognormal_wide(rng: Rng) -> None:
    """A finite variance, which no run of this length comes near."""
    pm.Deterministic("size", pt.exp(pm.Normal("log_size", 0, 3)))


@model(culprits=("unseen",))
def unseen_cauchy(rng: Rng) -> None:
    """A parameter that no datum informs keeps its half-Cauchy prior."""
    pm.HalfCauchy("unseen", 1)
    pm.Normal("y", pm.Normal("mu", 0, 5), 1, observed=rng.normal(size=20))


@model(culprits=("ld50",))
def dose_ratio(rng: Rng) -> None:
    """The dose that halves survival is a ratio, and its denominator may be near zero."""
    dose = np.array([-0.9, -0.3, 0, 0.3, 0.7])
    intercept, slope = pm.Normal("intercept", 0, 5), pm.Normal("slope", 0, 5)
    pm.Deterministic("ld50", -intercept / slope)
    pm.Binomial("y", 5, logit_p=intercept + slope * dose, observed=[1, 2, 3, 2, 4])


@model(culprits=("odds_ratio",))
def separation(rng: Rng) -> None:
    """One predictor nearly separates the classes, so its odds ratio spans many magnitudes."""
    x = predictors(rng, 30, 2)
    y = rng.random(30) < expit(x @ [6, 0.5])
    beta = pm.Normal("beta", 0, 5, shape=2)
    pm.Deterministic("odds_ratio", pt.exp(beta))
    pm.Bernoulli("y", logit_p=x @ beta, observed=y)
