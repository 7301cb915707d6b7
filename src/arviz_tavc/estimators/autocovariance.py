"""Lagged products of centred draws, pooled over chains. No lag crosses into the next chain."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from arviz_tavc.blocks.chains import Block, Chains, outer_sum


def autocovariance(chains: Chains, n_lags: int) -> np.ndarray:
    """Return each column's autocovariance, with divisor N, as (lag, param)."""

    def periodograms(block: Block) -> dict[int, np.ndarray]:
        # Pairs that start among the owned draws: all pairs, less those inside the overlap.
        whole, overlap = block.values, block.values[:, block.size :]
        spectra = dict([_power(whole, n_lags)])
        if overlap.size:
            size, power = _power(overlap, n_lags)
            spectra[size] = spectra.get(size, 0) - power
        return spectra

    spectra = chains.total(periodograms, overlap=n_lags - 1)
    sums = [fft.irfft(power, size, axis=0)[:n_lags] for size, power in spectra.items()]
    return sum(sums[1:], sums[0]) / chains.n_draws


def _power(values: np.ndarray, n_lags: int) -> tuple[int, np.ndarray]:
    """Return an FFT size at which `n_lags` lags do not wrap around, and the summed periodogram."""
    size = fft.next_fast_len(values.shape[1] + n_lags - 1, real=True)
    transform = fft.rfft(values, size, axis=1)
    parts = np.ascontiguousarray(transform).view(np.float64)
    squares = np.einsum("cfp,cfp->fp", parts, parts)
    return size, squares[:, 0::2] + squares[:, 1::2]


def cross_covariance(chains: Chains, lags: Sequence[int]) -> np.ndarray:
    """Return the matrices sum(x[t] x[t + lag]') / N, as (lag, param, param)."""

    def products(block: Block) -> np.ndarray:
        ahead = [block.values[:, lag : lag + block.size] for lag in lags]
        return np.stack([outer_sum(block.values[:, : x.shape[1]], x) for x in ahead])

    return chains.total(products, overlap=max(lags)) / chains.n_draws


def pair_counts(lengths: np.ndarray, n_lags: int) -> np.ndarray:
    """Return the number of pairs of draws at each lag."""
    distinct, counts = np.unique(lengths, return_counts=True)
    return counts @ np.maximum(distinct[:, None] - np.arange(n_lags), 0)
