"""Hierarchical models, from no funnel to a deep one."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from chains import MODELS, Model, Rng, model
from scipy.special import expit


def effects(mu: pt.TensorVariable, tau: pt.TensorVariable, n: int, centred: bool) -> pt.Variable:
    if centred:
        return pm.Normal("theta", mu, tau, shape=n)
    return pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=n))


def _schools(shrink: float, rng: Rng, centred: bool = True) -> None:
    """Rubin's eight schools. The smaller their standard errors, the milder the funnel."""
    errors, seen = np.array([15, 10, 16, 11, 9, 11, 10, 18.0]), [28, 8, -3, 7, -1, 1, 18, 12.0]
    theta = effects(pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), 8, centred)
    pm.Normal("y", theta, shrink * errors, observed=seen)


def _rates(n_groups: int, trials: int, spread: float, rng: Rng, centred: bool = True) -> None:
    y = rng.binomial(trials, expit(rng.normal(-1, spread, n_groups)))
    theta = effects(pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1), n_groups, centred)
    pm.Binomial("y", trials, logit_p=theta, observed=y)


def _neal(depth: float, rng: Rng, centred: bool = True) -> None:
    effects(0, pt.exp(pm.Normal("log_variance", 0, depth) / 2), 9, centred)


def _centred(name: str, define: partial, *culprits: str, **settings: object) -> None:
    twin = partial(define, centred=False)
    MODELS[name] = Model(define, culprits=culprits, twin=twin, **settings)


_centred("schools_centred", partial(_schools, 1), "tau")
_centred("schools_centred_pymc", partial(_schools, 1), "tau", sampler="pymc", chains=60)
_centred("schools_half_errors", partial(_schools, 0.5), "tau")
_centred("schools_third_errors", partial(_schools, 0.35))
_centred("schools_fifth_errors", partial(_schools, 0.2))
_centred("rates_few_trials", partial(_rates, 12, 10, 0.3), "tau")
_centred("rates_some_trials", partial(_rates, 30, 20, 0.5))
_centred("rates_many_trials", partial(_rates, 30, 60, 0.7))
_centred("neal_deep", partial(_neal, 3), "log_variance")
_centred("neal_mild", partial(_neal, 1))
MODELS["schools"] = Model(partial(_schools, 1, centred=False), fitted=("theta",))
MODELS["schools_pymc"] = MODELS["schools"]._replace(sampler="pymc", chains=80)
MODELS["rates"] = Model(partial(_rates, 12, 10, 0.3, centred=False), fitted=("theta",))


@model(fitted=("beta",))
def varying_slopes(rng: Rng) -> None:
    """An intercept and a slope for each of twelve groups."""
    group, x = np.repeat(np.arange(12), 8), np.c_[np.ones(96), rng.normal(size=96)]
    y = rng.normal((x * rng.normal([1, 0.5], [0.7, 0.4], (12, 2))[group]).sum(axis=1))
    spread = pm.HalfNormal("tau", 1, shape=2) * pm.Normal("z", shape=(12, 2))
    beta = pm.Deterministic("beta", pm.Normal("mu", 0, 3, shape=2) + spread)
    pm.Normal("y", (x * beta[group]).sum(axis=1), pm.HalfNormal("sigma", 2), observed=y)


@model()
def item_response(rng: Rng) -> None:
    """Sixty people answer ten questions."""
    y = rng.random((60, 10)) < expit(rng.normal(size=(60, 1)) - rng.normal(size=10))
    gap = pm.Normal("ability", shape=(60, 1)) - pm.Normal("difficulty", 0, 2, shape=10)
    pm.Bernoulli("y", logit_p=pm.LogNormal("sharpness", 0, 0.4, shape=10) * gap, observed=y)
