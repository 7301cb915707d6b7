"""A user's program, written against the first release and never updated.

Run as a script under a release, it stores all that a user could keep. The tests run the same
functions under today's code, and open what was stored.
"""

import inspect
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from support import ar1

import arviz_tavc as azt

VALUES = ar1([0.1, 0.85, 0.5, -0.3], chains=3, draws=2400, seed=15) * [1, 20, 0.01, 1] + 3
DRAWS = xr.Dataset(
    {"mu": (("chain", "draw"), VALUES[..., 0]), "b": (("chain", "draw", "k"), VALUES[..., 1:])},
    {"k": ["u", "v", "w"]},
)
EARLY, LATE = DRAWS.isel(draw=slice(1500)), DRAWS.isel(draw=slice(1500, None))
APART = VALUES + np.eye(3, 4)[:, None] * [9, 0, 0, 0]

NAMED = {
    "bm": {},
    "bm, given size": {"batch_size": 30, "lugsail": "adaptive"},
    "bm, with a loss": {"loss": azt.losses.Check(0.1)},
    "obm": {},
    "obm, optimal": {"lugsail": "optimal"},
    "lugsail": {},
    "weighted_bm": {},
    "weighted_bm, Parzen": {"window": "parzen", "lugsail": (2, 0.25), "batch_size": "sqrt"},
    "spaced_bm": {},
    "spaced_bm, given spacing": {"batch_size": 40, "spacing": 7, "lugsail": "zero"},
    "spectral": {},
    "spectral, endless": {"window": "quadratic_spectral"},
    "initial_sequence": {},
    "initial_sequence, convex": {"rule": "convex"},
    "autoregressive": {},
    "autoregressive, given order": {"order": 3},
}
STREAMS = {
    "growing": azt.OnlineTAVC,
    "fixed": partial(azt.OnlineTAVC, batch_size=30, lugsail=azt.Combination((2, -1), (1, 2))),
    "auto": partial(azt.OnlineTAVC, method="auto", var_names="b"),
    "lstd": azt.OnlinePoisson,
    "sa": partial(azt.OnlinePoisson, solver="sa", var_names="mu"),
}


def interface():
    """Map each public name, and each public member of a class, to its parameters."""
    things = {"accessor": type(DRAWS.aztavc)}
    for space in (azt, azt.bounds, azt.losses, azt.samplers, azt.theory):
        things |= {f"{space.__name__}.{name}": getattr(space, name) for name in space.__all__}
    for path, owner in [item for item in things.items() if inspect.isclass(item[1])]:
        things |= {f"{path}.{k}": x for k, x in inspect.getmembers(owner) if k[0] != "_"}
    return {path: _parameters(thing) for path, thing in things.items()}


def _parameters(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [(p.name, p.kind.name, repr(p.default)) for p in parameters]


def named_results():
    return {
        f"{call.__name__}: {name}": call(DRAWS, method=name.partition(",")[0], **keywords)
        for name, keywords in NAMED.items()
        for call in (azt.tavc, azt.mcse)
    }


def default_results():
    calls = (azt.tavc, azt.multi_ess, azt.confidence_region, azt.ess, azt.mcse, azt.poisson_tavc)
    return {call.__name__: call(DRAWS) for call in calls} | {
        "running": azt.running(DRAWS, at=[600, 2400]),
        "summary": azt.summary(DRAWS, fmt="xarray"),
        "history": azt.OnlineTAVC().update(DRAWS).history(),
        "disagreeing": azt.tavc(APART),
    }


def objects():
    rule, touched = azt.StoppingRule(0.08, half_width={"mu": 0.1}), DRAWS.copy()
    rule.update(EARLY)
    touched.aztavc.ess()  # xarray keeps the accessor, and pickles it along
    functions = {name: getattr(azt, name) for name in azt.__all__}
    return {name: make().update(EARLY) for name, make in STREAMS.items()} | {
        "rule": rule,
        "verdict": rule.check(DRAWS),
        "monitor": azt.Monitor(var_names="b"),
        "table": azt.summary(DRAWS),
        "touched": touched,
        "functions": {name: x for name, x in functions.items() if callable(x)},
    }


def store(folder):
    made = objects()
    states = {f"state: {name}": made[name].to_dataset() for name in STREAMS}
    for name, dataset in (named_results() | default_results() | states).items():
        dataset.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
    for name, thing in (made | {"interface": interface(), "text": repr(made["table"])}).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))


if __name__ == "__main__":
    assert azt.__file__.startswith(sys.argv[1]), "this is not the released source"
    warnings.simplefilter("ignore")
    store(Path(sys.argv[1]))
