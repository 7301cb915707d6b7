"""Draws and readers that many tests share."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal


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
