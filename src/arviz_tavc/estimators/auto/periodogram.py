"""One pass for each column's spectrum, free of the bias that the ends of short chains cause."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from arviz_tavc.blocks.chains import Block, Chains, draw_sums, sums_of

# Sums as (chain, batch, param), after the chains and the first batch that they belong to.
Pieces = list[tuple[slice, int, np.ndarray]]

_GROWTH = 4  # from one batch size to the next


def assemble(pieces: Pieces, lengths: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums as (chain, batch, param), and the number of draws in each; 0 is padding."""
    draws_left = lengths[:, None] - np.arange(0, lengths.max(), size)
    counts = np.minimum(np.maximum(draws_left, 0), size)
    sums = np.full((*counts.shape, pieces[0][2].shape[2]), 0.0)  # `zeros` faults each page twice
    for chains, first, piece in pieces:
        sums[chains, first : first + piece.shape[1]] += piece
    return sums, counts


def ever_longer(sums: np.ndarray, counts: np.ndarray) -> Iterator[np.ndarray]:
    """Yield centred sums over the root of their counts, for ever longer batches up to whole chains.

    Each is (batch, param) with at least two batches. For white noise its rows are too.
    """
    mean = draw_sums(sums).sum(axis=0) / counts.sum()
    sums = sums - counts[..., None] * mean
    while np.count_nonzero(counts) > 1:
        batches = (sums / np.sqrt(np.maximum(counts, 1))[..., None]).reshape(counts.size, -1)
        yield batches if counts.all() else batches[counts.ravel() > 0]
        if counts.shape[1] == 1:
            return
        sums = sums_of(sums, _GROWTH)
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[1], _GROWTH), axis=1)


_LEAST_SIZE = 128  # of the grid of frequencies, which must resolve the filter's peak
_CACHED_VALUES = 2**17  # chains are transformed a few at a time, to stay in the cache


class Periodogram(NamedTuple):
    power: np.ndarray  # (frequency, param) on the grid of a real FFT of `size` points
    size: int
    third_moment: np.ndarray
    sums: np.ndarray  # (chain, segment, param)
    counts: np.ndarray  # (chain, segment)

    @property
    def n_segments(self) -> int:
        return int(np.count_nonzero(self.counts))


def periodogram(chains: Chains, rho: np.ndarray, longest_segment: int) -> Periodogram:
    """Average the periodograms of the chains, cut into segments if they are long.

    A plain periodogram lacks the pairs of draws that would reach past a segment's end. So it is
    taken of the residuals of an AR(1), which hardly miss them, and divided by that filter's gain.
    """
    longest = int(chains.lengths.max())
    segments_a_chain = math.ceil(longest / longest_segment)
    segment = math.ceil(longest / segments_a_chain)
    size = fft.next_fast_len(max(segment, _LEAST_SIZE), real=True)
    rho = np.clip(rho, 4 / size - 1, 1 - 4 / size)

    def transform(block: Block) -> tuple[dict[int, np.ndarray], np.ndarray, Pieces]:
        powers: dict[int, np.ndarray] = {}
        cubes, pieces = np.zeros(len(rho)), []
        for index, values in _segments(block, segment):
            points = min(size, fft.next_fast_len(2 * values.shape[1], real=True))
            together = max(_CACHED_VALUES // values[0].size, 1)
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
    sums, counts = assemble(pieces, chains.lengths, segment)
    return Periodogram(power, size, cubes / chains.n_draws, sums, counts)


def _segments(block: Block, segment: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the segments that start among the block's own draws, with their numbers."""
    for start in range(-block.start % segment, block.size, segment):
        yield (block.start + start) // segment, block.values[:, start : start + segment]


def _residual_power(values: np.ndarray, rho: np.ndarray, points: int) -> np.ndarray:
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
