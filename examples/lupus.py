"""Probit regression on the lupus data: PX-DA against PyMC's NUTS, checked by quadrature.

The model, with its flat prior, is that of Bastola (2021), section 1.3.4. The table is no part of
this project: give the path of lupus.rda, or let the example download and cache it.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pooch  # type: ignore[import-untyped]
import pymc as pm
import rdata
import xarray as xr
from scipy import special

import arviz_tavc as azt

CREDIT = (
    "Data: van Dyk and Meng (2001), Table 1, as transcribed in the R package "
    "TruncatedNormal 2.3 (GPL-3)."
)
URL = (
    "https://raw.githubusercontent.com/cran/TruncatedNormal/"
    "4ca8c311452e2740015b38894815b933bd205abe/data/lupus.rda"
)
SHA256 = "b4ba399f810c6873489f3301dd39b9207504da1b299fa8517055564f8dff48bc"
COEFFICIENTS = ["intercept", "igg_diff", "iga"]


def download() -> Path:
    """Return the cached file, after fetching it if need be. Its hash is checked every time."""
    try:
        return Path(
            pooch.retrieve(URL, f"sha256:{SHA256}", "lupus.rda", pooch.os_cache("arviz_tavc"))
        )
    except (OSError, ValueError) as error:
        cause = "its SHA-256 is wrong" if "hash" in str(error) else type(error).__name__
        raise OSError(
            f"Could not download the lupus table ({cause}). On a machine that is online, save\n"
            f"  {URL}\nand give its path: python examples/lupus.py path/to/lupus.rda"
        ) from error


def load(path: str | Path | None = None) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the design and the response, from lupus.rda or a CSV of response, igg_diff, iga."""
    path = download() if path is None else Path(path)
    try:
        if path.suffix.lower() == ".csv":
            table = pd.read_csv(path)
        else:
            matrix = rdata.read_rda(path)["lupus"]
            table = matrix.to_pandas().rename(columns={"x1": "igg_diff", "x2": "iga"})
        return table.assign(intercept=1.0)[COEFFICIENTS], table["response"].to_numpy(int)
    except (KeyError, NotImplementedError, ValueError) as error:
        raise ValueError(f"{path} is not the lupus table of response, igg_diff, iga.") from error


def signed(design: pd.DataFrame, response: np.ndarray) -> np.ndarray:
    """Rows whose product with the coefficients, through the normal CDF, is their likelihood."""
    return design.to_numpy() * (2 * response[:, None] - 1)


def sample(
    design: pd.DataFrame, response: np.ndarray, px_da: int = 25_000, nuts: int = 2000
) -> dict[str, Any]:
    """Run four chains of each sampler, of the given lengths."""
    runs = {"PX-DA": azt.samplers.probit(design, response, draws=px_da, random_seed=1)}
    with pm.Model(coords={"coefficient": COEFFICIENTS}):
        beta = pm.Flat("beta", dims="coefficient")
        pm.Potential("fit", pm.logcdf(pm.Normal.dist(), signed(design, response) @ beta).sum())
        runs["NUTS"] = pm.sample(nuts, chains=4, target_accept=0.95, random_seed=1, quiet=True)
    return runs


def quadrature(design: pd.DataFrame, response: np.ndarray, near: xr.Dataset) -> np.ndarray:
    """The exact posterior means, by the trapezoidal rule. A `tavc` result only places the grid."""
    steps = np.linspace(-12, 12, 81)
    grid = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    beta = near["sample_mean"].values + grid @ np.linalg.cholesky(near["sample_cov"].values).T
    rows, counts = np.unique(signed(design, response), axis=0, return_counts=True)
    log_density = sum(n * special.log_ndtr(beta @ row) for row, n in zip(rows, counts, strict=True))
    return special.softmax(log_density) @ beta


def estimates(idata: Any) -> dict[str, xr.Dataset]:
    """The TAVC by each method. The streaming one sees 500 draws at a time, and keeps none."""
    results = {name: azt.tavc(idata, method=name) for name in ("auto", "bm", "obm", "lugsail")}
    online, beta = azt.OnlinePoisson(), idata.posterior["beta"]
    for start in range(0, beta.sizes["draw"], 500):
        online.update(beta.isel(draw=slice(start, start + 500)))
    return results | {"online Poisson": online.result()}


def compare(results: dict[str, xr.Dataset], exact: np.ndarray) -> pd.DataFrame:
    rows = {}
    for name, result in results.items():
        region = azt.confidence_region(result)
        rows[name] = {
            "batch size": result.attrs.get("batch_size", "-"),
            "multi ESS": round(result["multi_ess"].item()),
            "worst ESS": round(result["worst_ess"].item()),
            "ESS a draw": round((result["multi_ess"] / result["n_draws"]).item(), 3),
            "95% volume": f"{region['volume'].item():.2e}",
            "holds exact mean": azt.contains(region, exact),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def errors(idata: Any, exact: np.ndarray) -> pd.DataFrame:
    mean = idata.posterior["beta"].mean(["chain", "draw"]).values
    mcse = azt.mcse(idata)["beta"].values
    table = {"mean": mean, "exact": exact, "mcse": mcse, "error / mcse": (mean - exact) / mcse}
    return pd.DataFrame(table, index=COEFFICIENTS)


def report(name: str, idata: Any, exact: np.ndarray) -> None:
    print(f"\n=== {name} ===\n\n{azt.summary(idata)}")
    results = estimates(idata)
    for method, result in results.items():
        matrix = pd.DataFrame(result["tavc"].values, COEFFICIENTS, COEFFICIENTS)
        print(f"\nTAVC, {method}\n{matrix.round(1)}")
    print(f"\n{compare(results, exact).to_string()}\n\n{errors(idata, exact).round(3)}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=CREDIT)
    parser.add_argument("path", nargs="?", help="lupus.rda, or a CSV of response, igg_diff, iga")
    try:
        design, response = load(parser.parse_args(arguments).path)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    print(f"{len(response)} patients, {response.sum()} cases. {CREDIT}")
    print("Exact means: quadrature of the posterior, computed by this script.")
    runs = sample(design, response)
    exact = quadrature(design, response, near=azt.tavc(runs["PX-DA"]))
    for name, idata in runs.items():
        report(name, idata, exact)


if __name__ == "__main__":
    main()
