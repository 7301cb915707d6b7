"""Coverage of each mean by the Poisson solvers, on the sound real posteriors.

Usage: python benchmarks/real/poisson.py [RUNS]
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from chains import MODELS, load
from trust import SAMPLE, flat

import arviz_tavc as azt

SOLVERS: dict[str, Callable[[xr.Dataset], xr.Dataset]] = {
    "default": azt.tavc,
    "lstd": azt.poisson_tavc,
    "lstd stream": lambda run: azt.OnlinePoisson(history=False).update(run).result(),
    "sa stream": lambda run: azt.OnlinePoisson("sa", history=False).update(run).result(),
}


def measure(name: str, n_runs: int) -> np.ndarray:
    """Return each solver's coverage and share of alarms, for the free variables."""
    chains = load(name)
    posterior = chains.posterior[chains.free]
    n_chains, truth = posterior.sizes["chain"], flat(posterior.mean(SAMPLE))
    outcomes = []
    for group in np.arange(n_chains).reshape(-1, 4)[:n_runs]:
        for solve in SOLVERS.values():
            result = solve(posterior.isel(chain=group))
            error = abs(result["sample_mean"].values - truth) / np.sqrt(1 - 4 / n_chains)
            margin = 1.96 * result["tavc_sd"].values / np.sqrt(result["n_draws"].item())
            outcomes.append([np.mean(error <= margin), result.attrs["trust"] == "unreliable"])
    return np.reshape(outcomes, (-1, 2 * len(SOLVERS))).mean(axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Model |", " | ".join(f"{name} | alarms" for name in SOLVERS), "|")
    rows = []
    for name in (name for name, model in MODELS.items() if not model.culprits):
        rows.append(measure(name, int(sys.argv[1]) if sys.argv[1:] else 30))
        print(f"| `{name}` |", " | ".join(f"{x:.2f}" for x in rows[-1]), "|", flush=True)
    print("| Mean |", " | ".join(f"{x:.3f}" for x in np.mean(rows, axis=0)), "|")
