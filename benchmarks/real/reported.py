"""How often the digits of `report` hold, and the errors of a ratio and of elpd_loo.

Usage: python benchmarks/real/reported.py      (five minutes, once trust.py has sampled)
"""

import warnings
from decimal import Decimal

import arviz as az
import numpy as np
import xarray as xr
from chains import MODELS, load
from scipy import stats
from trust import SAMPLE

import arviz_tavc as azt


def digits_held(name: str) -> float:
    """The truth is the figure of all chains together."""
    chains = load(name)
    posterior = chains.posterior[chains.free]
    truth, held = azt.report(posterior).to_numpy().ravel(), []
    for group in np.arange(posterior.sizes["chain"]).reshape(-1, 4)[:15]:
        texts = azt.report(posterior.isel(chain=group)).text.to_numpy().ravel()
        for text, value in zip(texts, truth, strict=True):
            if text != "?":
                shown = Decimal(text)
                held.append(abs(float(shown) - value) <= 10.0 ** int(shown.as_tuple().exponent))
    return float(np.mean(held))


def ratio(run: xr.DataTree) -> float:
    return float(run["posterior"]["mu"].mean(SAMPLE) / run["posterior"]["tau"].mean(SAMPLE))


def elpd_loo(run: xr.DataTree) -> float:
    return az.loo(run, reff=1).elpd


def functions() -> None:
    posterior = load("schools").posterior
    seen, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    density = posterior["theta"].copy(data=stats.norm.logpdf(seen, posterior["theta"], errors))
    groups = {"posterior": posterior[["mu", "tau"]], "log_likelihood": density.to_dataset(name="y")}
    whole = xr.DataTree.from_dict(groups)
    runs = [whole.isel(chain=group) for group in np.arange(160).reshape(-1, 4)]
    for function in (ratio, elpd_loo):
        values = np.array([*map(function, runs)])
        mcse = np.array([azt.mcse(run, function, progressbar=False)["x"].item() for run in runs])
        covered = (abs(values - values.mean()) < 1.96 * mcse).sum()
        size = np.sqrt(np.mean(mcse**2)) / values.std(ddof=1)
        print(f"{function.__name__}: {covered} of {len(runs)} covered, MCSE / spread {size:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    held = {name: digits_held(name) for name, model in MODELS.items() if not model.culprits}
    worst = min(held, key=held.__getitem__)
    print(f"Digits held: {np.mean([*held.values()]):.3f}, least {held[worst]:.3f} in {worst}")
    functions()
