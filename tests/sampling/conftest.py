"""Small models that the tests share, so that PyTensor compiles each once."""

import multiprocessing
import signal

import pytest


@pytest.fixture(scope="session")
def smooth():
    import pymc as pm

    with pm.Model(coords={"group": ["a", "b"]}) as model:
        pm.Normal("mu", 1, dims="group")
        sigma = pm.LogNormal("sigma", 0, 0.3)
        pm.Deterministic("twice", 2 * sigma)
        pm.Deterministic("constant", pm.math.ones_like(sigma))
    return model


@pytest.fixture(scope="session")
def mixed():
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("coin", 0.3))
        pm.Poisson("count", 3)
    return model


@pytest.fixture(scope="module")
def uncompiled():
    """Run PyTensor's graphs in Python, which for a few draws is far quicker than compiling."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(autouse=True)
def no_worker_is_left():
    before = set(multiprocessing.active_children())
    yield
    assert set(multiprocessing.active_children()) <= before


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A background job inherits SIGINT as ignored, and so would the scripts that it starts."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
