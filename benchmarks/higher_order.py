"""First-order against higher-order batch sizes, on AR(1), VAR(1) and probit chains.

    python benchmarks/higher_order.py [--runs 100] [--lupus lupus.csv]

The first table tests the findings of Bastola (2021), chapter 2: that higher-order sizes are nearer
the exact optimum, and give a confidence region nearer its true volume. The second shows what each
rule does to one parameter's error, bias and coverage.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, special, stats

import arviz_tavc as azt
from arviz_tavc.theory import AR, VAR1, FiniteSample

RULES = {"first": "mse", "higher": "higher_order"}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "BM": {"method": "bm"},
    "OBM": {"method": "obm"},
    "flat-top BM": {"method": "bm", "lugsail": "zero"},
    "lugsail BM": {"method": "lugsail"},
}
WINDOWS: dict[str, dict[str, Any]] = {
    f"{name} window": {"method": "spectral", "window": name} for name in ("flat_top", "truncated")
}


class Case(NamedTuple):
    name: str
    runs: np.ndarray  # (run, draw, param), one chain a run
    autocovariance: np.ndarray  # (lag, param, param)


def cases(n_runs: int, lupus: Path | None) -> Iterator[Case]:
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    processes = {
        "AR(1), 0.92": VAR1([[0.92]]),
        "VAR(1), 0.6 to 0.9": VAR1(rotation * [0.6, 0.7, 0.8, 0.9] @ rotation.T),
    }
    for name, process in processes.items():
        runs = process.simulate(20_000, chains=n_runs, random_seed=2)
        yield Case(name, runs, process.autocovariance(400))
    yield probit_case(n_runs, lupus)


def probit_case(n_runs: int, lupus: Path | None) -> Case:
    """PX-DA chains; the autocovariances of all the runs together stand in for the true ones."""
    if lupus is None:
        rng = np.random.default_rng(3)
        design = np.c_[np.ones(55), rng.normal(size=(55, 2))]
        response = rng.random(55) < special.ndtr(design @ [-0.5, 2, 1])
    else:
        table = np.loadtxt(lupus, delimiter=",", skiprows=1)
        design, response = np.c_[np.ones(len(table)), table[:, 1:]], table[:, 0] == 1
    sampled = azt.samplers.probit(design, response, draws=20_000, chains=n_runs, random_seed=4)
    runs = sampled.posterior["beta"].values
    transform = fft.rfft(runs - runs.mean(axis=(0, 1)), 40_000, axis=1)
    lagged = fft.irfft(np.einsum("rfi,rfj->fij", transform, transform.conj()), axis=0)
    lagged /= runs.shape[0] * runs.shape[1]
    # Follow the autocovariances until every parameter's has sunk into the noise.
    n_lags = (lagged.diagonal(axis1=1, axis2=2) <= 0).argmax(axis=0).max()
    return Case("probit, " + ("simulated" if lupus is None else "lupus"), runs, lagged[:n_lags])


def thesis_findings(case: Case) -> Iterator[dict[str, Any]]:
    n_draws, n_params = case.runs.shape[1:]
    sample = FiniteSample(case.autocovariance, draws=n_draws)
    true_log_volume = (
        n_params / 2 * np.log(np.pi * stats.chi2.ppf(0.95, n_params) / n_draws)
        + np.linalg.slogdet(sample.tavc)[1] / 2
        - special.gammaln(n_params / 2 + 1)
    )
    for name, estimator in ESTIMATORS.items():
        results = {
            order: [azt.tavc(run[None], batch_size=rule, **estimator) for run in case.runs]
            for order, rule in RULES.items()
        }
        sizes = {order: [r.attrs["batch_size"] for r in done] for order, done in results.items()}
        grid = np.unique(6 * np.geomspace(2, 150, 45).round().astype(int))
        mse = azt.losses.loss_curve(sample, azt.losses.Squared(), grid, **estimator)
        row = {"chain": case.name, "estimator": name, "exact b": grid[mse.values.argmin()]}
        row |= {f"b {order}": round(np.mean(sizes[order])) for order in RULES}
        for order, done in results.items():
            log_volumes = [azt.confidence_region(r)["log_volume"].item() for r in done]
            volumes = np.exp(np.array(log_volumes) - true_log_volume)
            row[f"volume {order}"] = volumes.mean()
            row[f"off 1 {order}"] = np.abs(volumes - 1).mean()
        yield row


def scalar_runs(n_runs: int) -> Iterator[tuple[np.ndarray, float]]:
    """Runs of 4 chains of 1000 draws, as (run, chain, draw), with the true TAVC."""
    sums = [[AR(phi)] for phi in (0, -0.7, 0.5, 0.9, 0.98, (1.7, -0.85))]
    sums.append([AR(0.3), AR(0.98, sigma=0.08)])  # a slow part under fast noise
    for parts in sums:
        draws = [p.simulate(1000, chains=4 * n_runs, random_seed=i) for i, p in enumerate(parts)]
        yield np.sum(draws, axis=0).reshape(n_runs, 4, 1000), sum(p.tavc() for p in parts)


def scalar_accuracy(n_runs: int) -> Iterator[dict[str, Any]]:
    for runs, truth in scalar_runs(n_runs):
        error = np.abs(runs.mean(axis=(1, 2)))
        for name, estimator in (ESTIMATORS | WINDOWS).items():
            row: dict[str, Any] = {"estimator": name}
            for order, rule in RULES.items():
                draws = {"x": np.moveaxis(runs, 0, -1)}
                mcse = azt.mcse(draws, batch_size=rule, progressbar=False, **estimator)["x"].values
                relative = runs[0].size * mcse**2 / truth - 1
                row[f"error {order}"] = np.sqrt(np.mean(relative**2))
                row[f"bias {order}"] = relative.mean()
                row[f"coverage {order}"] = np.mean(error < 1.96 * mcse)
            yield row


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n\n{table.to_string(index=False, float_format='%.3f')}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the rules for the batch size.")
    parser.add_argument("--runs", type=int, default=100, help="runs of each chain")
    parser.add_argument("--lupus", type=Path, help="a CSV file: the response, then covariates")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", azt.TAVCWarning)
    rows = [row for case in cases(arguments.runs, arguments.lupus) for row in thesis_findings(case)]
    show(
        "One chain of 20,000 draws: mean batch size; mean volume of the 95% region over the true "
        "one, and its mean distance from 1",
        pd.DataFrame(rows),
    )
    scalar = pd.DataFrame(scalar_accuracy(5 * arguments.runs))
    show(
        "4 x 1000 draws, mean over seven processes: RMS relative error and bias of the TAVC; "
        "coverage of 1.96 MCSE",
        scalar.groupby("estimator", sort=False, as_index=False).mean(),
    )


if __name__ == "__main__":
    main()
