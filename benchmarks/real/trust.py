"""Coverage, false alarms and misses on real posteriors, beside ArviZ's and PyMC's thresholds.

Usage: python benchmarks/real/trust.py [--chains 1] [--runs 40] [MODEL ...]

Needs Python 3.12 or later and nutpie. The first call samples for about half an hour.
"""

import argparse
import warnings
from typing import NamedTuple

import arviz as az
import hierarchies  # noqa: F401 (these four register their models)
import numpy as np
import regressions  # noqa: F401
import series  # noqa: F401
import tails  # noqa: F401
import xarray as xr
from chains import MODELS, Chains, Model, load
from scipy import stats

import arviz_tavc as azt

SAMPLE = ("chain", "draw")


class Outcome(NamedTuple):
    """Of one run."""

    covered: bool  # by the region, whatever the verdict
    held: np.ndarray  # each mean, by its own interval
    errors: np.ndarray  # the actual ones, our MCSEs and ArviZ's
    alarm: bool
    caution: bool
    blamed: bool
    usual_alarm: bool


def flat(dataset: xr.Dataset) -> np.ndarray:
    return np.concatenate([variable.values.ravel() for variable in dataset.values()])


def usual_alarm(run: xr.DataTree) -> bool:
    """What `pm.sample` logs, and ArviZ's manual advises: a divergence, R-hat, ESS, E-BFMI."""
    posterior, sampler = run["posterior"].to_dataset().astype(float), run["sample_stats"]
    if "energy" in sampler:
        energy = sampler["energy"].values
        bfmi = (np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1)
        if sampler["diverging"].any() or bfmi.min() < 0.3:
            return True
    n_chains = posterior.sizes["chain"]
    if n_chains > 1 and np.nanmax(flat(az.rhat(posterior))) > 1.01:
        return True
    return any(
        np.nanmin(flat(az.ess(posterior, method=kind))) < 100 * n_chains
        for kind in ("bulk", "tail")
    )


def judge(run: xr.DataTree, truth: np.ndarray, growth: float, model: Model) -> Outcome:
    """`growth` undoes the run's own share in the truth."""
    result = azt.tavc(run)
    mean = result["sample_mean"].values
    error = growth * (mean - truth)
    ours, theirs = flat(azt.mcse(run)), flat(az.mcse(run["posterior"].to_dataset().astype(float)))
    alarm = result.attrs["trust"] == "unreliable"
    return Outcome(
        covered=azt.contains(azt.confidence_region(result), mean - error),
        held=~(abs(error) > 1.96 * ours),
        errors=np.stack([error, ours, theirs]),
        alarm=alarm,
        caution=result.attrs["trust"] == "caution",
        blamed=alarm and any(name in result.attrs["warnings"] for name in model.culprits),
        usual_alarm=usual_alarm(run),
    )


def measure(chains: Chains, model: Model, size: int, n_runs: int) -> dict[str, float]:
    n_chains, rng = chains.posterior.sizes["chain"], np.random.default_rng(0)
    groups = np.concatenate([rng.permutation(n_chains).reshape(-1, size) for _ in range(10)])
    if chains.truth is None:
        truth, growth = flat(chains.posterior.mean(SAMPLE)), (1 - size / n_chains) ** -0.5
    else:
        truth, growth = flat(chains.truth[list(chains.posterior)]), 1
    runs = [judge(chains.run(group), truth, growth, model) for group in groups[:n_runs]]
    covered, held, errors, alarm, caution, blamed, usual = map(np.array, zip(*runs, strict=True))
    with np.errstate(all="ignore"):
        log_errors = np.log(errors[:, 1:] ** 2 / (errors[:, 0] ** 2).mean(axis=0))
    ours, theirs = np.nanmean(
        np.where(np.isfinite(log_errors), log_errors, np.nan) ** 2, axis=(0, 2)
    )
    return {
        "region": covered.mean(),
        "means": held.mean(),
        "least": held.mean(axis=0).min(),
        "alarms": alarm.mean(),
        "cautions": caution.mean(),
        "usual": usual.mean(),
        "blamed": blamed.mean() if model.culprits else np.nan,
        "error": np.sqrt(ours / theirs),
    }


def main(models: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=models)
    parser.add_argument("--chains", type=int, default=4, help="in a run")
    parser.add_argument("--runs", type=int, default=120)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Model | Region | Means | Least | Alarms | Cautions | Usual | Blamed | MCSE error |")
    print("|---" * 9 + "|")
    rows: dict[str, list[dict[str, float]]] = {"sound": [], "unsound": []}
    for name in arguments.models:
        row = measure(load(name), MODELS[name], arguments.chains, arguments.runs)
        rows["unsound" if MODELS[name].culprits else "sound"].append(row)
        cells = (f"{x:.2f}" if np.isfinite(x) else "" for x in row.values())
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)
    for kind, own in rows.items():
        if own:
            means = {key: np.mean([row[key] for row in own]) for key in own[0]}
            means["error"] = stats.gmean([row["error"] for row in own])
            print(f"{len(own)} {kind}:", *(f"{key} {value:.3f}" for key, value in means.items()))


if __name__ == "__main__":
    main(list(MODELS))
