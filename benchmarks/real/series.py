"""Time series, discrete variables and mixtures."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from chains import Rng, model
from scipy.signal import lfilter


@model()
def random_walk(rng: Rng) -> None:
    """Sixty states, each strongly correlated with its neighbours."""
    y = rng.normal(np.cumsum(rng.normal(0, 0.3, 60)), 1.5)
    level = pm.GaussianRandomWalk("level", 0, 0.3, init_dist=pm.Normal.dist(0, 5), shape=60)
    pm.Normal("y", level, pm.HalfNormal("sigma", 3), observed=y)


@model(fitted=("level",), culprits=("step",), twin=lambda rng: local_level(rng))
def local_level(rng: Rng) -> None:
    """The same from its innovations, with an unknown step. The default step size is too long."""
    y = rng.normal(np.cumsum(rng.normal(0, 0.3, 40)), 1)
    steps = pm.HalfNormal("step", 0.5) * pm.Normal("z", shape=40)
    level = pm.Deterministic("level", pm.Normal("start", 0, 3) + pt.cumsum(steps))
    pm.Normal("y", level, pm.HalfNormal("sigma", 2), observed=y)


@model()
def autoregression(rng: Rng) -> None:
    y = lfilter([1], [1, -1.2, 0.35], rng.normal(size=150))
    mean = pm.Normal("constant") + np.c_[y[1:-1], y[:-2]] @ pm.Normal("phi", shape=2)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y[2:])


def _volatility(rng: Rng, centred: bool) -> None:
    y = rng.normal(0, np.exp(np.cumsum(rng.normal(0, 0.15, 100))))
    step = pm.Exponential("step", 10)
    if centred:
        h = pm.GaussianRandomWalk("h", 0, step, init_dist=pm.Normal.dist(0, 1), shape=100)
    else:
        z = pm.Normal("z", shape=100)
        h = pm.Deterministic("h", pt.cumsum(pt.concatenate([z[:1], step * z[1:]])))
    pm.Normal("y", 0, pt.exp(h), observed=y)


@model(chains=80, culprits=("step",), twin=lambda rng: _volatility(rng, centred=False))
def volatility(rng: Rng) -> None:
    """Stochastic volatility: one slow scale sets the variance of a hundred fast directions."""
    _volatility(rng, centred=True)


@model(sampler="pymc", chains=80)
def change_point(rng: Rng) -> None:
    """NUTS for two rates, and Metropolis for the year in which one gives way to the other."""
    year = np.arange(80)
    y = rng.poisson(np.where(year < 35, 3.2, 0.9))
    rates, switch = pm.Exponential("rate", 1, shape=2), pm.DiscreteUniform("switch", 0, 79)
    pm.Poisson("y", pt.where(year < switch, rates[0], rates[1]), observed=y)


@model(sampler="pymc", chains=60)
def outlier_flags(rng: Rng) -> None:
    """A binary flag for each of twelve observations, some of them rarely raised."""
    y = np.r_[rng.normal(size=10), 3.5, -6]
    flag = pm.Bernoulli("flag", 0.03, shape=12)
    pm.Normal("y", pm.Normal("mu", 0, 5), 1 + 5 * flag, observed=y)


def _mixture(rng: Rng, **ordering: object) -> None:
    y = rng.normal(np.where(rng.random(120) < 0.35, -2, 2))
    mu = pm.Normal("mu", 0, 3, shape=2, **ordering)
    sigma = pm.LogNormal("sigma", 0, 0.3)
    pm.NormalMixture("y", pm.Dirichlet("w", [3, 3]), mu, sigma=sigma, observed=y)


@model()
def mixture_ordered(rng: Rng) -> None:
    _mixture(rng, transform=pm.distributions.transforms.ordered, initval=[-1, 1])


@model(culprits=("mu", "w"))
def mixture_switching(rng: Rng) -> None:
    """Each chain picks its own labels. Where all pick the same, nothing can tell."""
    _mixture(rng)
