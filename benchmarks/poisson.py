"""The Poisson-equation estimators: python benchmarks/poisson.py [PART ...] [--runs 40]."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import streaming

import arviz_tavc as azt

DT = 0.01
EXPONENTS = (0.05, 0.08, 1 / 8, 0.2, 0.5, 0.7, 0.9, 1.0)


class Case(NamedTuple):
    """One of Blomerus' three experiments."""

    name: str
    simulate: Callable[..., np.ndarray]
    transform: Callable[[np.ndarray], np.ndarray] | None
    tavc: float  # per draw
    mesh: np.ndarray
    exponent: float  # the thesis' own
    lengths: tuple[int, ...]  # over which a rate is fitted


def two_state() -> Case:
    chain = azt.theory.FiniteChain([[0.7, 0.3], [0.8, 0.2]])
    exact, lengths = float(chain.tavc([0, 1])), (10**3, 10**4, 10**5, 10**6)
    return Case("two-state", chain.simulate, None, exact, np.arange(2.0), 0.9, lengths)


def diffusion(observable: str) -> Case:
    process = azt.theory.OrnsteinUhlenbeck(observable=observable)
    return Case(
        f"OU, {observable}",
        partial(process.simulate, dt=DT),
        np.square if observable == "quadratic" else None,
        process.tavc() / DT,
        np.linspace(-4, 4, 201),
        1 / 8,
        (10**5, 3 * 10**5, 10**6, 3 * 10**6),
    )


CASES = (two_state(), diffusion("linear"), diffusion("quadratic"))


def error(case: Case, path: np.ndarray, **options: Any) -> float:
    result = azt.poisson_tavc(path, transform=case.transform, progressbar=False, **options)
    return abs(result["tavc"].item() / case.tavc - 1)


def batch_means_errors(case: Case, path: np.ndarray) -> list[float]:
    """For each of many batch sizes, so that the best can be chosen in hindsight."""
    values = (case.transform or np.asarray)(path[0])
    sums = np.append(0, np.cumsum(values - values.mean()))
    sizes = np.unique(np.geomspace(1, len(values) // 10, 30).astype(int))
    return [abs(np.diff(sums[::size]).var(ddof=1) / size / case.tavc - 1) for size in sizes]


def accuracy(runs: int) -> None:
    print("Mean relative error at 1e6 draws")
    print('| Process | "lstd" | "sa" | "segments" | "sa", thesis\' steps | Best batch means |')
    for case in CASES:
        thesis = {"solver": "sa", "mesh": case.mesh, "step_exponent": case.exponent}
        choices = [{"solver": "lstd"}, {"solver": "sa"}, {"solver": "segments"}, thesis]
        ours, batch = [], []
        for seed in range(runs):
            path = case.simulate(10**6, random_seed=seed)
            ours.append([error(case, path, **options) for options in choices])
            batch.append(batch_means_errors(case, path))
        row(case.name, *(f"{x:.4f}" for x in [*np.mean(ours, 0), np.mean(batch, 0).min()]))


def rates(runs: int) -> None:
    """As in the thesis, the exponent and the batch size are the best for each length."""
    print("The error falls as N to the power minus")
    print('| Process | N | "sa", thesis\' steps | "sa", automatic | Batch means |')
    for case in CASES:
        exponents = [x for x in EXPONENTS if (x > 0.3) == (case.exponent > 0.3)]
        errors = np.array([_best_errors(case, n, exponents, runs) for n in case.lengths])
        slopes = np.polyfit(np.log(case.lengths), np.log(errors), 1)[0]
        span = f"{case.lengths[0]:.0e} to {case.lengths[-1]:.0e}".replace("+0", "")
        row(case.name, span, *(f"{-slope:.2f}" for slope in slopes))


def _best_errors(case: Case, length: int, exponents: list[float], runs: int) -> list[float]:
    thesis, automatic, batch = [], [], []
    for seed in range(runs):
        path = case.simulate(length, random_seed=length + seed)
        sa = partial(error, case, path, solver="sa")
        thesis.append([sa(mesh=case.mesh, step_exponent=x) for x in exponents])
        automatic.append([sa()])
        batch.append(batch_means_errors(case, path))
    return [np.mean(errors, axis=0).min() for errors in (thesis, automatic, batch)]


def streams(runs: int) -> None:
    """Coverage needs more runs than a mean error does, so these get five times as many."""
    print("OnlinePoisson at 1e5 draws: the diagonal of the TAVC, and 95% regions")
    print("| Chain | Solver | Worst bias | Mean absolute error | Coverage |")
    for case in (case for case in streaming.cases() if len(case.mean) <= 5):
        rows: dict[str, list[np.ndarray]] = {"lstd": [], "sa": []}
        for seed in range(5 * runs):
            draws = case.simulate(seed)
            for solver, own in rows.items():
                result = azt.OnlinePoisson(solver, history=False).update(draws).result()
                covered = azt.contains(azt.confidence_region(result), case.mean)
                own.append(np.append(np.diag(result["tavc"]) / case.diagonal - 1, covered))
        for solver, own in rows.items():
            errors, coverage = np.array(own)[:, :-1], np.mean(own, axis=0)[-1]
            bias = max(errors.mean(axis=0), key=abs)
            row(case.name, solver, f"{bias:+.1%}", f"{abs(errors).mean():.1%}", f"{coverage:.3f}")


def speed(runs: int) -> None:
    print('"sa" on 2e7 scalar draws, the whole call, once compiled')
    print("| Process | Call | Million draws a second | Times np.cumsum |")
    for case in CASES[:2]:
        path = case.simulate(2 * 10**7, random_seed=0).astype(float)
        calls: dict[str, Callable[[np.ndarray], object]] = {
            "poisson_tavc": partial(azt.poisson_tavc, solver="sa", progressbar=False),
            "OnlinePoisson": lambda x: azt.OnlinePoisson("sa").update(x).result(),
        }
        floor = _seconds(np.cumsum, path)
        for name, call in calls.items():
            taken = _seconds(call, path)
            row(case.name, name, f"{path.size / taken / 1e6:.0f}", f"{taken / floor:.1f}")


def _seconds(call: Callable[[np.ndarray], object], path: np.ndarray) -> float:
    """The best of four, since the first may compile."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        call(path)
        times.append(time.perf_counter() - start)
    return min(times)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, rates, streams, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--runs", type=int, default=40, help="for each figure")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {', '.join(unknown)}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore", azt.TAVCWarning)
    for name in arguments.parts or parts:
        parts[name](arguments.runs)
        print()
