"""Coverage at the stopping time, and the cost of Monitor: python benchmarks/stopping.py."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

import arviz_tavc as azt

CHAINS = 4


class Case(NamedTuple):
    """A process of mean zero."""

    name: str
    simulate: Callable[[int, int], np.ndarray]  # from a length and a seed to (chain, draw, param)
    length: int  # enough for any run to stop
    rule: dict[str, float]


def linear(roots: Any) -> Callable[[int, int], np.ndarray]:
    """A VAR(1) whose modes have these roots and unit variance."""
    roots = np.asarray(roots, float)
    process = azt.theory.VAR1(np.diag(roots), noise_cov=np.diag(1 - roots**2))
    return lambda length, seed: process.simulate(length, chains=CHAINS, random_seed=seed)


def two_scales(length: int, seed: int) -> np.ndarray:
    modes = linear([0.2, 0.2, 0.98, 0.98])(length, seed)
    return modes[..., :2] + 0.3 * modes[..., 2:]


def lognormal(length: int, seed: int) -> np.ndarray:
    return np.exp(linear([0.5, 0.7, 0.9])(length, seed)) - np.exp(0.5)


def cases() -> Iterator[Case]:
    usual = linear(np.linspace(0, 0.9, 5))
    yield Case("VAR(1), 5 roots 0 to 0.9", usual, 12_000, {"eps": 0.05})
    yield Case("the same", usual, 3000, {"eps": 0.2})
    yield Case("the same", usual, 6000, {"half_width": 0.1})
    yield Case("AR(1), 0.95", linear([0.95]), 12_000, {"eps": 0.2})
    yield Case("20 roots, one 0.99", linear([0.99] + [0.2] * 19), 14_000, {"eps": 0.1})
    yield Case("slow under fast noise", two_scales, 16_000, {"eps": 0.1})
    yield Case("lognormal", lognormal, 12_000, {"eps": 0.1})


def in_rounds(draws: np.ndarray, rule: azt.StoppingRule) -> xr.Dataset:
    """As sample_until does."""
    length = rule.min_draws
    while not (verdict := rule.check(draws[:, :length])) and length < draws.shape[1]:
        length += verdict.next_draws
    return azt.tavc(draws[:, :length])


def in_blocks(draws: np.ndarray, rule: azt.StoppingRule) -> xr.Dataset:
    """Look after each block; a run stops after 5 to 15."""
    for block in np.array_split(draws, 25, axis=1):
        if rule.update(block):
            break
    return rule.result()


def covered(result: xr.Dataset, truth: np.ndarray, half_width: float | None = None) -> float:
    """Whether the region holds the truth; for a width, the share of intervals that do."""
    region = azt.confidence_region(result)
    if half_width is None:
        return azt.contains(region, truth)
    reach = special.stdtrit(result["dof"].item(), 0.975) * region["mcse"].values
    return float(np.mean(abs(region["center"].values - truth) < reach))


def report(name: str, how: str, outcomes: list[tuple[float, int]]) -> None:
    hits, n_draws = np.transpose(outcomes)
    error = hits.std() / np.sqrt(len(hits))
    print(
        f"| {name} | {how} | {len(hits)} | {np.median(n_draws):,.0f} "
        f"| {hits.mean():.3f} ± {error:.3f} |",
        flush=True,
    )


def exact(runs: int) -> None:
    for number, case in enumerate(cases()):
        outcomes: dict[Any, list[tuple[float, int]]] = {in_rounds: [], in_blocks: []}
        for seed in range(runs):
            draws = case.simulate(case.length, 10**6 * number + seed)
            for follow, own in outcomes.items():
                result = follow(draws, azt.StoppingRule(**case.rule))  # type: ignore[arg-type]
                hit = covered(result, np.zeros(draws.shape[-1]), case.rule.get("half_width"))
                own.append((hit, int(result["n_draws"])))
        ((option, value),) = case.rule.items()
        for follow, own in outcomes.items():
            report(f"{case.name}, `{option}={value}`", follow.__name__.replace("_", " "), own)


def known_model() -> tuple[Any, np.ndarray]:
    """A correlated, skewed and bounded target whose means are known."""
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("pair", pm.Normal("level", 1), 0.5, shape=2)
        pm.Gamma("rate", 3, 2)
        pm.Beta("share", 2, 5)
    return model, np.array([1, 1, 1, 1.5, 2 / 7])


def nuts(runs: int) -> None:
    import pymc as pm

    model, truth = known_model()
    options = {"model": model, "step": pm.NUTS(model=model), "tune": 300, "chains": 2, "cores": 1}
    options |= {"quiet": True, "compute_convergence_checks": False}
    results = [azt.tavc(azt.sample_until(0.2, random_seed=i, **options)) for i in range(runs)]
    outcomes = [(covered(result, truth), int(result["n_draws"])) for result in results]
    report("NUTS, 5 parameters, `eps=0.2`", "`sample_until`", outcomes)


def monitor_cost() -> None:
    """Time the callback inside the run, since two runs differ by more than it costs."""
    import pymc as pm

    model, _ = known_model()
    for kind in (pm.NUTS, pm.Metropolis):
        monitor, inside = azt.Monitor(), [0.0]

        def timed(trace: Any, draw: Any, watch: Any = monitor, total: Any = inside) -> None:
            start = time.process_time()
            watch(trace=trace, draw=draw)
            total[0] += time.process_time() - start

        options = {"model": model, "step": kind(model=model), "cores": 1, "quiet": True}
        options |= {"compute_convergence_checks": False, "random_seed": 0}
        pm.sample(10, tune=10, chains=1, callback=azt.Monitor(), **options)  # compile and import
        start = time.process_time()
        pm.sample(5000, tune=1000, chains=2, callback=timed, **options)
        rest = time.process_time() - start - inside[0]
        print(
            f"Monitor adds {inside[0] / rest:.1%} to {kind.__name__}: "
            f"{inside[0] / 12_000 * 1e6:.0f} on {rest / 12_000 * 1e6:.0f} microseconds a step"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="for each exact process")
    parser.add_argument("--nuts-runs", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", azt.TAVCWarning)
    print("| Sampler and rule | Followed | Runs | Median draws | Coverage |")
    if arguments.runs:
        exact(arguments.runs)
    if arguments.nuts_runs:
        nuts(arguments.nuts_runs)
    monitor_cost()
