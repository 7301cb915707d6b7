"""The time of `sample_until` with nutpie, over that of `pm.sample` for the same draws.

Usage: python benchmarks/sampling.py      (about three minutes, on Python 3.12 or later)
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

import arviz_tavc as azt

SHARED = {"nuts_sampler": "nutpie", "chains": 4, "random_seed": 1, "quiet": True}


def varying_intercepts(n_groups: int, n_rows: int, keep_fitted: bool) -> pm.Model:
    rng = np.random.default_rng(0)
    group, x = rng.integers(n_groups, size=n_rows), rng.normal(size=n_rows)
    y = rng.normal(size=n_groups)[group] + x + 2 * rng.logistic(size=n_rows) > 0
    with pm.Model() as model:
        offsets = pm.HalfNormal("tau") * pm.Normal("z", shape=n_groups)
        p = pm.math.sigmoid(pm.Normal("mu") + offsets[group] + pm.Normal("slope") * x)
        pm.Bernoulli("y", pm.Deterministic("p", p) if keep_fitted else p, observed=y)
    return model


def timed(call: Callable[..., Any], *args: Any, **keywords: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*args, **keywords, **SHARED)
    return time.perf_counter() - start, result


def main() -> None:
    print("| Model | Draws per chain | `sample_until` | Over `pm.sample` |\n|---|---|---|---|")
    for name, model in {
        "13 parameters": varying_intercepts(10, 300, keep_fitted=False),
        "83 parameters, 1,000 fitted values": varying_intercepts(80, 1000, keep_fitted=True),
    }.items():
        timed(pm.sample, 10, tune=10, model=model)  # so that both find the compiler's cache filled
        times = []
        for _ in range(3):
            ours, idata = timed(azt.sample_until, model=model)
            draws = idata.posterior.sizes["draw"]
            times.append((ours, timed(pm.sample, draws, model=model)[0]))
        ours, theirs = np.transpose(times)
        print(f"| {name} | {draws:,} | {np.median(ours):.1f} s | {np.median(ours / theirs):.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
