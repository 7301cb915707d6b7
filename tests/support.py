"""Draws and readers that many tests share."""

import json
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import arviz_tavc as azt


def ar1(rho, chains=4, draws=1000, seed=0):
    """Stationary AR(1) columns of unit variance, as (chain, draw, param)."""
    noise = np.random.default_rng(seed).normal(size=(len(rho), chains, draws))
    noise[..., 1:] *= np.sqrt(1 - np.square(rho))[:, None, None]
    return np.stack([signal.lfilter([1], [1, -r], x) for r, x in zip(rho, noise, strict=True)], -1)


def labelled(values, name="x"):
    return xr.Dataset({name: (("chain", "draw", "k"), values)})


def stan_table(path):
    return pd.read_csv(path, comment="#")


def through_netcdf(dataset, folder):
    path = folder / "saved.nc"
    dataset.to_netcdf(path, engine="h5netcdf")
    return xr.load_dataset(path, engine="h5netcdf")


def with_stats(posterior, **stats):
    """An InferenceData of arrays, with (chain, draw) sampler statistics."""
    chains, draws = next(iter(posterior.values())).shape[:2]
    coords = {"chain": range(chains), "draw": range(draws)}
    groups = {
        name: xr.Dataset(
            {key: (("chain", "draw", f"{key}_dim")[: x.ndim], x) for key, x in arrays.items()},
            coords,
        )
        for name, arrays in (("posterior", posterior), ("sample_stats", stats))
    }
    return xr.DataTree.from_dict(groups)


def judged(call, *args, **keywords):
    """Return a call's result, and what it warned of; only faults and notes are warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **keywords)
    said = [str(w.message) for w in caught if w.category is azt.TAVCWarning]
    assert said == result.attrs["warnings"].splitlines()
    severities = set(kinds(result).values())
    assert bool(said) == bool(severities & {"unreliable", "note"})
    assert (result.attrs["trust"] == "unreliable") == ("unreliable" in severities)
    return result, " ".join(said)


def kinds(result):
    return {x["kind"]: x["severity"] for x in json.loads(result.attrs["findings"])}


def streamed(data, **keywords):
    return azt.OnlineTAVC(method="auto", **keywords).update(data).result()


# Each kind of call fills in the evidence in its own way.
JUDGES = {"tavc": azt.tavc, "mcse": azt.mcse, "summary": azt.summary, "stream": streamed}
