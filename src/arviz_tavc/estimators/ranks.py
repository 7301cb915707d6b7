"""The rank-normalised R-hat and the bulk and tail ESS of Vehtari and others (2021).

Values are (chain, draw, param), and chains shorter than the longest are padded with anything.
"""

import numpy as np
from scipy import fft, special

from arviz_tavc.blocks.thinning import uniform_ranks

# The tail ESS is that of the share of draws in the outer 5%, as in the paper.
TAIL_SHARE = 0.05


def split_chains(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the first and the last half of each chain, as long as those of the shortest.

    Chains so short that they would cost more draws than they bring are left out.
    """
    ordered = np.sort(lengths)
    chains = np.flatnonzero(lengths >= ordered[(ordered * np.arange(len(ordered), 0, -1)).argmax()])
    half = int(lengths[chains].min()) // 2
    last = values[chains[:, None], lengths[chains, None] + np.arange(-half, 0)]
    return np.concatenate([values[chains, :half], last])


def normal_scores(halves: np.ndarray) -> np.ndarray:
    ranks = uniform_ranks(halves.reshape(-1, halves.shape[2]))
    return special.ndtri(ranks).reshape(halves.shape)


def r_hat(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return each column's split R-hat: the larger of those of its ranks and its folded ranks."""
    halves = split_chains(values, lengths)
    return rank_r_hat(halves, normal_scores(halves))


def rank_r_hat(halves: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the same from the `split_chains` and their `normal_scores`."""
    folded = normal_scores(abs(halves - np.median(halves, axis=(0, 1))))
    return np.fmax(split_r_hat(scores), split_r_hat(folded))


def split_r_hat(halves: np.ndarray) -> np.ndarray:
    """Return the R-hat of the values as they are; NaN if they are constant."""
    length, within = halves.shape[1], halves.var(axis=1, ddof=1).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + halves.mean(axis=1).var(axis=0, ddof=1) / within)


def split_chain_times(halves: np.ndarray) -> np.ndarray:
    """Return each column's autocorrelation time as Stan and ArviZ estimate it; NaN if constant.

    The variance between the halves raises every autocorrelation. These are summed by Geyer's (1992)
    initial monotone sequence.
    """
    n_halves, length, n_params = halves.shape
    series = np.ascontiguousarray(halves.transpose(2, 0, 1))
    means, size = series.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    transform = fft.rfft(series - means[..., None], size)
    power = (transform.real**2 + transform.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, size)[:, :length].T / length
    within = autocovariance[0] * length / (length - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rho = 1 - (within - autocovariance) / (autocovariance[0] + means.var(axis=1, ddof=1))
    rho[0] = 1
    pairs = (rho[0:-1:2] + rho[1::2])[: max((length - 3) // 2, 0)]
    is_initial = np.logical_and.accumulate(pairs > 0)
    total = np.where(is_initial, np.minimum.accumulate(pairs), 0).sum(axis=0)
    next_even = rho[2 * is_initial.sum(axis=0), np.arange(n_params)]
    times = np.maximum(2 * total - 1 + next_even.clip(min=0), 1 / np.log10(n_halves * length))
    return np.where(np.isnan(rho[1]), np.nan, times)
