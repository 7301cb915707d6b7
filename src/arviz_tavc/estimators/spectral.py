"""Lag-window estimators of the spectral density at zero."""

from functools import partial

import numpy as np
from scipy import fft

from arviz_tavc._batch_weights import Terms, lag_window
from arviz_tavc._windows import WINDOWS
from arviz_tavc.estimators.blocks import Block
from arviz_tavc.estimators.options import Options
from arviz_tavc.estimators.quadratic import Product, Quadratic, running_sums, window_dof

# The quadratic spectral window never ends, and a block's halo must. It is followed for this many
# truncation points, where its weights are under 1e-6, and for this many lags at least.
_TAIL_POINTS, _TAIL_LAGS = 500, 2**15


def spectral(lengths: np.ndarray, terms: Terms, options: Options) -> Quadratic:
    """The sum of w(k / b) times the lag-k autocovariance, by filtering the draws once."""
    window, n_draws = WINDOWS[str(options.window)], int(lengths.sum())
    reach = max(terms) if window.compact else max(_TAIL_POINTS * max(terms), _TAIL_LAGS)
    lags = np.arange(min(reach, lengths.max()))
    weights = lag_window(window, terms, len(lags))
    one_sided = np.where(lags == 0, 1, 2) * weights / n_draws

    def filtered(block: Block, product: Product) -> np.ndarray:
        values = block.values[:, : block.size + len(lags) - 1]
        taps = one_sided[: values.shape[1]]
        size = fft.next_fast_len(block.size + len(taps) - 1, real=True)
        transform = fft.rfft(values, size, axis=1)
        transform *= fft.rfft(taps, size).conj()[:, None]
        ahead = fft.irfft(transform, size, axis=1, overwrite_x=True)
        return product(block.owned, ahead[:, : block.size])

    share = partial(_bartlett, terms, n_draws) if options.window == "bartlett" else filtered
    return Quadratic(share, len(lags) - 1, window_dof(weights, lengths))


def _bartlett(terms: Terms, n_draws: int, block: Block, product: Product) -> np.ndarray:
    """Two draws k apart share b - k runs of b draws, if runs may overhang the chain's ends."""
    running, total = running_sums(block.values), np.zeros(())
    for size, weight in terms.items():
        ends = running[:, size : size + block.size]
        runs = [
            running[:, 1 : size if block.start == 0 else 1],
            ends - running[:, : ends.shape[1]],
            running[:, -1:] - running[:, ends.shape[1] : block.size],
        ]
        total = total + weight / (size * n_draws) * sum(product(sums, sums) for sums in runs)
    return total
