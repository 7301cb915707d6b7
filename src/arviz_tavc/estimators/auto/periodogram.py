"""Each column's spectrum and batch sums in one pass, with little bias from the ends of chains."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from arviz_tavc.blocks.chains import BatchSums, Block, Chains, assemble_sums, draw_sums, sums_of

_MIN_GRID_SIZE = 128  # of the frequencies, which must resolve the peak of the AR(1) filter
_MAX_FFT_VALUES = 2**17  # chains are transformed a few at a time, to stay in the cache
_BATCH_GROWTH = 4  # from one batch size to the next; smaller steps cost more time


class Periodogram(NamedTuple):
    """A mean periodogram, and what else was summed in the same pass."""

    power: np.ndarray  # (frequency, param) on the grid of a real FFT of `size` points
    size: int
    third_moment: np.ndarray
    sums: np.ndarray  # (chain, segment, param)
    counts: np.ndarray  # (chain, segment)

    @property
    def n_segments(self) -> int:
        return int(np.count_nonzero(self.counts))


def periodogram(chains: Chains, rho: np.ndarray, max_segment: int) -> Periodogram:
    """Average the periodograms of the chains, cut into segments if they are long.

    A plain periodogram lacks the pairs of draws that would reach past a segment's end. So it is
    taken of the residuals of an AR(1), which hardly miss them, and divided by that filter's gain.
    This is prewhitening and recolouring (Press and Tukey 1956; Andrews and Monahan 1992).
    """
    longest = int(chains.lengths.max())
    segments_per_chain = math.ceil(longest / max_segment)
    segment = math.ceil(longest / segments_per_chain)
    size = fft.next_fast_len(max(segment, _MIN_GRID_SIZE), real=True)
    rho = np.clip(rho, 4 / size - 1, 1 - 4 / size)

    def transform(block: Block) -> tuple[dict[int, np.ndarray], np.ndarray, BatchSums]:
        powers: dict[int, np.ndarray] = {}
        cubes, pieces = np.zeros(len(rho)), []
        for index, values in _segments(block, segment):
            points = min(size, fft.next_fast_len(2 * values.shape[1], real=True))
            together = max(_MAX_FFT_VALUES // values[0].size, 1)
            for first in range(0, len(values), together):
                power = _residual_power(values[first : first + together], rho, points)
                powers[points] = powers.get(points, 0) + power
            cubes += np.einsum("cdp,cdp,cdp->p", values, values, values)
            pieces.append((block.chains, index, draw_sums(values)[:, None]))
        return powers, cubes, pieces

    powers, cubes, pieces = chains.total(transform, overlap=segment - 1)
    residual_power = sum(_on_grid(part, points, size) for points, part in powers.items())
    cosine = np.cos(2 * np.pi * fft.rfftfreq(size))[:, None]
    filter_gain = 1 + rho**2 - 2 * rho * cosine
    power = residual_power / (chains.n_draws * filter_gain)
    sums, counts = assemble_sums(pieces, chains.lengths, segment)
    return Periodogram(power, size, cubes / chains.n_draws, sums, counts)


def _segments(block: Block, segment: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the segments that start among the draws that the block owns, with their numbers."""
    for start in range(-block.start % segment, block.size, segment):
        yield (block.start + start) // segment, block.values[:, start : start + segment]


def _residual_power(values: np.ndarray, rho: np.ndarray, points: int) -> np.ndarray:
    """Return the squared FFT of the AR(1) residuals, summed over chains, as (frequency, param)."""
    residuals = np.empty(values.shape)
    residuals[:, 0] = np.sqrt(1 - rho**2) * values[:, 0]
    np.multiply(values[:, :-1], -rho, out=residuals[:, 1:])
    residuals[:, 1:] += values[:, 1:]
    real_and_imaginary = fft.rfft(residuals, points, axis=1).view(np.float64)
    squares = np.einsum("cfp,cfp->fp", real_and_imaginary, real_and_imaginary)
    return squares[:, 0::2] + squares[:, 1::2]


def _on_grid(power: np.ndarray, points: int, size: int) -> np.ndarray:
    """Carry the power of a short segment, padded to twice its length, over to a finer grid."""
    if points == size:
        return power
    lagged = fft.irfft(power, points, axis=0)[: (points + 1) // 2]
    return 2 * fft.rfft(lagged, size, axis=0).real - lagged[0]


def growing_batches(sums: np.ndarray, counts: np.ndarray) -> Iterator[np.ndarray]:
    """Yield centred sums over the root of their counts, for ever longer batches up to whole chains.

    Each is (batch, param) with at least two batches. If the draws are white noise, so are its rows.
    """
    mean = draw_sums(sums).sum(axis=0) / counts.sum()
    sums = sums - counts[..., None] * mean
    while np.count_nonzero(counts) > 1:
        batches = (sums / np.sqrt(np.maximum(counts, 1))[..., None]).reshape(counts.size, -1)
        yield batches if counts.all() else batches[counts.ravel() > 0]
        if counts.shape[1] == 1:
            return
        sums = sums_of(sums, _BATCH_GROWTH)
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[1], _BATCH_GROWTH), axis=1)
