"""Autocorrelations that end abruptly, as those of a moving sum do.

An autoregression cannot end, and is far off on these. But they have a signature: the residuals of a
short one are sharply anticorrelated at the lag of the end. Up to there, a plain sum does well.
"""

from functools import lru_cache

import numpy as np

from arviz_tavc.estimators.auto.periodogram import Periodogram
from arviz_tavc.estimators.autocovariance import autocovariance, pair_counts
from arviz_tavc.estimators.blocks import Chains

_FIRST_LAG, _LAST_LAG = 4, 96  # an earlier end is within the models' reach
_SHARP, _NOISE = 5.0, 3.5  # in standard errors


def truncated_sums(chains: Chains, spectrum: Periodogram) -> dict[int, tuple[float, float]]:
    """For each column that ends abruptly: its TAVC, and the variance of the log of that."""
    n_draws, longest = chains.n_draws, int(chains.lengths.max())
    n_lags = min(_LAST_LAG, longest // 6)
    if n_lags <= _FIRST_LAG:
        return {}
    scores = _residual_scores(_to_covariances(spectrum.size, n_lags + 3) @ spectrum.power, n_draws)
    columns = np.flatnonzero(scores[_FIRST_LAG:].min(axis=0) < -_SHARP)
    if not columns.size:
        return {}
    # The periodogram wraps round, which matters once the terms nearly cancel.
    covariances = autocovariance(chains.select(columns), 3 * n_lags)
    covariances *= (n_draws / pair_counts(chains.lengths, 3 * n_lags))[:, None]
    found = {}
    for column, own in zip(columns.tolist(), covariances.T, strict=True):
        last_sharp = np.flatnonzero(abs(scores[:, column]) > _NOISE + 0.5)[-1]
        if end := _end(own / own[0], last_sharp, n_draws):
            share = (2 * end - 1) / n_draws
            found[column] = ((2 * own[:end].sum() - own[0]) / (1 - share), 2 * share)
    return found


@lru_cache(maxsize=8)
def _to_covariances(size: int, n_lags: int) -> np.ndarray:
    frequencies = np.arange(size // 2 + 1)
    multiplicity = np.where(2 * frequencies % size, 2, 1)
    return multiplicity * np.cos(2 * np.pi / size * np.outer(np.arange(n_lags), frequencies))


def _residual_scores(covariances: np.ndarray, n_draws: int) -> np.ndarray:
    """The autocorrelations of the residuals of an AR(2), over their standard error."""
    rho = covariances / (covariances[0] + np.finfo(float).tiny)
    second = (rho[2] - rho[1] ** 2) / np.maximum(1 - rho[1] ** 2, 1e-12)
    first, padded = rho[1] * (1 - second), np.concatenate([rho[2:0:-1], rho])
    residual = (
        (1 + first**2 + second**2) * padded[2:-2]
        + first * (second - 1) * (padded[1:-3] + padded[3:-1])
        - second * (padded[:-4] + padded[4:])
    )
    residual /= np.maximum(residual[0], 1e-12)
    # Bartlett's error at each lag, were the earlier ones real.
    earlier = 2 * (np.cumsum(residual**2, axis=0) - residual**2) - 1
    return residual * np.sqrt(n_draws / np.maximum(earlier, 1))


def _end(rho: np.ndarray, last_sharp: int, n_draws: int) -> int:
    """The first lag to leave out, or 0 if the correlations go on, swing, or are slight."""
    error = np.sqrt((2 * rho[:last_sharp] @ rho[:last_sharp] - 1) / n_draws)
    end = last_sharp + int(np.argmax(rho[last_sharp:] < error))
    beyond = rho[end : 3 * end]
    is_over = abs(beyond).max() < _NOISE * error and rho[:end].min() > -_NOISE * error
    return end if is_over and rho[1:end].sum() > 0.5 else 0
