"""Regressions, with the fitted values and derived quantities that people keep."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from chains import Rng, model
from scipy.special import expit, softmax


def predictors(rng: Rng, n: int, k: int, rho: float = 0.3) -> np.ndarray:
    lags = abs(np.arange(k) - np.arange(k)[:, None])
    return rng.normal(size=(n, k)) @ np.linalg.cholesky(rho**lags).T


def _linear(rng: Rng, rho: float = 0.3, offset: float = 0) -> tuple[pt.TensorVariable, ...]:
    x = offset + predictors(rng, 80, 4, rho)
    y = rng.normal(1 + x @ [0.8, -0.5, 0.3, 0])
    mean = pm.Normal("intercept", 0, 10) + x @ pm.Normal("beta", 0, 10, shape=4)
    sigma = pm.HalfNormal("sigma", 2.5)
    pm.Normal("y", mean, sigma, observed=y)
    return mean, sigma


@model(fitted=("variance", "r2", "mu"))
def linear_derived(rng: Rng) -> None:
    """With the fitted line, the variance and R²."""
    mean, sigma = _linear(rng)
    variance = pm.Deterministic("variance", sigma**2)
    pm.Deterministic("r2", mean.var() / (mean.var() + variance))
    pm.Deterministic("mu", mean)


@model()
def collinear(rng: Rng) -> None:
    """Neighbouring predictors are correlated by 0.99."""
    _linear(rng, rho=0.99)


@model(sampler="pymc", chains=80)
def linear_pymc(rng: Rng) -> None:
    """PyMC's own NUTS."""
    _linear(rng, offset=1)


@model(sampler="metropolis", draws=2500, chains=120)
def linear_metropolis(rng: Rng) -> None:
    _linear(rng)


@model(sampler="metropolis", chains=80, culprits=("intercept", "beta"))
def ridge_metropolis(rng: Rng) -> None:
    """Predictors far from zero leave a ridge, along which Metropolis crawls."""
    _linear(rng, offset=8)


@model(fitted=("p",), sampler="metropolis", draws=2500, chains=120)
def logistic_metropolis(rng: Rng) -> None:
    x = predictors(rng, 60, 2)
    y = rng.random(60) < expit(x @ [1, -0.7])
    logit = pm.Normal("intercept", 0, 3) + x @ pm.Normal("beta", 0, 2, shape=2)
    pm.Bernoulli("y", pm.Deterministic("p", pm.math.sigmoid(logit)), observed=y)


@model(fitted=("rate",))
def poisson_fitted(rng: Rng) -> None:
    x = predictors(rng, 70, 5)
    y = rng.poisson(np.exp(0.5 + x @ rng.normal(0, 0.3, 5)))
    eta = pm.Normal("intercept", 0, 3) + x @ pm.Normal("beta", shape=5)
    pm.Poisson("y", pm.Deterministic("rate", pt.exp(eta)), observed=y)


@model(fitted=("p",))
def softmax_fitted(rng: Rng) -> None:
    """Three classes, with each case's probabilities, which sum to 1."""
    x = np.c_[np.ones(50), predictors(rng, 50, 2)]
    y = [rng.choice(3, p=p) for p in softmax(x @ rng.normal(0, 0.7, (3, 3)), axis=1)]
    eta = pt.concatenate([np.zeros((50, 1)), x @ pm.Normal("beta", 0, 2, shape=(3, 2))], axis=1)
    pm.Categorical("y", pm.Deterministic("p", pt.special.softmax(eta, axis=1)), observed=y)


@model(fitted=("forecast",))
def saturation(rng: Rng) -> None:
    """A Michaelis-Menten curve, with five predictions."""
    dose, new = rng.uniform(0.1, 6, 25), np.array([0.2, 1, 3, 8, 20])
    y = rng.normal(10 * dose / (1.5 + dose), 0.8)
    top, half = pm.LogNormal("top", 2, 1), pm.LogNormal("half", 0, 1)
    pm.Deterministic("forecast", top * new / (half + new))
    pm.Normal("y", top * dose / (half + dose), pm.HalfNormal("sigma", 2), observed=y)


@model(fitted=("p",))
def grouped_logistic(rng: Rng) -> None:
    """Twenty groups, with 160 fitted probabilities."""
    group, x = np.repeat(np.arange(20), 8), rng.normal(size=160)
    y = rng.binomial(5, expit(rng.normal(0, 0.8, 20)[group] + 0.6 * x))
    effect = pm.HalfNormal("sigma", 1) * pm.Normal("z", shape=20)
    logit = pm.Normal("intercept", 0, 2) + effect[group] + pm.Normal("slope") * x
    pm.Binomial("y", 5, pm.Deterministic("p", pm.math.sigmoid(logit)), observed=y)


@model(fitted=("f",))
def basis_gp(rng: Rng) -> None:
    """A Gaussian process on twelve sine waves, with the function at 60 points."""
    x, frequency = np.sort(rng.uniform(-3, 3, 60)), np.pi * np.arange(1, 13) / 10
    y = rng.normal(np.sin(x), 0.8)
    length, eta = pm.InverseGamma("length", 8, 9), pm.Gamma("eta", 4, 4)
    sd = eta * pt.sqrt(np.sqrt(2 * np.pi) * length) * pt.exp(-((length * frequency) ** 2) / 4)
    waves = np.sin(np.outer(x + 5, frequency)) / np.sqrt(5)
    f = pm.Deterministic("f", waves @ (sd * pm.Normal("z", shape=12)))
    pm.Normal("y", f, pm.HalfNormal("sigma", 1), observed=y)


@model()
def robust(rng: Rng) -> None:
    """Student's t errors with unknown degrees of freedom."""
    x = predictors(rng, 60, 2)
    y = x @ [1, -1] + rng.standard_t(4, 60)
    mean = pm.Normal("intercept", 0, 5) + x @ pm.Normal("beta", 0, 5, shape=2)
    pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=mean, sigma=pm.HalfNormal("sigma", 2), observed=y)


@model()
def proportions(rng: Rng) -> None:
    """A simplex with rare categories, and their log odds."""
    share = pm.Dirichlet("share", np.full(6, 0.7))
    pm.Deterministic("log_odds", pt.log(share[0] / share[1]))
    pm.Multinomial("y", 60, share, observed=[31, 17, 8, 3, 1, 0])


@model()
def covariance(rng: Rng) -> None:
    """A covariance matrix with an LKJ prior, and its correlations and sds."""
    y = predictors(rng, 40, 3, 0.6) * [1, 2, 0.5]
    root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(0.5))
    pm.MvNormal("y", pm.Normal("mu", 0, 3, shape=3), chol=root, observed=y)
