"""The largest of many correlated |t| statistics, in time linear in their number.

The means of batches, weighted by normal noise, have the errors' correlations (the multiplier
bootstrap of Chernozhukov, Chetverikov and Kato 2013). The noise is fixed, so results repeat.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

_BATCHES, _REPLICATES = 256, 4096


class Largest(NamedTuple):
    """Simulated maxima of absolute normal scores."""

    maxima: np.ndarray | float = 0.0
    n_series: int = 0

    def plus(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.maxima, other.maxima), self.n_series + other.n_series)

    def independent_count(self, prob: float = 0.95) -> float:
        """Return how many independent statistics would have the same quantile at `prob`."""
        if self.n_series <= 1:
            return 1.0
        if (1 - prob) * _REPLICATES < 20:  # beyond the simulation, so err wide
            return float(self.n_series)
        risk_of_one = 2 * special.ndtr(-np.quantile(self.maxima, prob))
        return float(np.clip(math.log(prob) / math.log1p(-risk_of_one), 1, self.n_series))

    def risk_of_each(self, prob: float) -> float:
        return -math.expm1(math.log(prob) / self.independent_count(prob))


def unit_batches(series: np.ndarray, n_batches: int = _BATCHES) -> np.ndarray:
    """Return centred (batch, column) sums of (draw, column) values; each column has length 1."""
    edges = np.unique(np.arange(n_batches) * len(series) // n_batches)
    sums = np.add.reduceat(series - series.mean(axis=0), edges, axis=0)
    return sums / np.maximum(np.linalg.norm(sums, axis=0), np.finfo(float).tiny)


def simulate_largest(batches: np.ndarray) -> Largest:
    batches = batches[:, batches.any(axis=0)].astype(np.float32)
    if not batches.size:
        return Largest()
    scores = _noise()[:, : len(batches)] @ batches
    return Largest(np.abs(scores, out=scores).max(axis=1), batches.shape[1])


@cache
def _noise() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((_REPLICATES, _BATCHES), np.float32)
