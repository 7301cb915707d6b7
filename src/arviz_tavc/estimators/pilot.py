"""A cheap autoregression for each column, from which a batch size or a thinning is chosen."""

import math
from typing import Any

import numpy as np

from arviz_tavc.blocks.chains import BatchSums, Block, Chains, assemble_sums, diagonal_sum, sums_of
from arviz_tavc.estimators.autoregressive import Autoregression, fit, fit_chains, largest_order

# The first draws of a long run, which are fitted one by one. These trade precision for time.
_HEAD_DRAWS = 2**14  # in all chains
_MIN_HEAD_DRAWS_PER_CHAIN = 1024
_MIN_HEAD_ESS = 200  # fixes a batch size to about a tenth, which costs 1% in MSE
_COARSE_LAGS = 24  # of the fit to the batch sums
_MAX_DISAGREEMENT = 4  # standard errors by which that fit may exceed the first by chance


def pilot_fit(chains: Chains) -> Autoregression:
    """Fit an autoregression to each column, in one pass.

    A long run is fitted twice: its first draws one by one, and all of it in batch sums. Where the
    sums show a slow component that the first draws miss or cannot measure, the result is an AR(1)
    that decays as slowly as the sums do.
    """
    longest = int(chains.lengths.max())
    head = max(_HEAD_DRAWS // len(chains.lengths), _MIN_HEAD_DRAWS_PER_CHAIN)
    if longest <= 2 * head:
        return fit_chains(chains)
    width = min(math.isqrt(chains.n_draws) // 4, longest // 64)
    fine, coarse = _two_fits(chains, head, width)
    noise = np.sqrt(2 / fine.dof + 2 / coarse.dof)
    missed = np.log(coarse.tavc / fine.tavc) > _MAX_DISAGREEMENT * noise
    variance = fine.autocovariance[0]
    slow = missed | (_MIN_HEAD_ESS * fine.tavc > _HEAD_DRAWS * variance)
    # A faster decay than this floor would have been plain to see in the first draws.
    mean_lag = width * abs(coarse.lag_moment(1)) / coarse.tavc
    decay_time = np.maximum(mean_lag, len(fine.coefficients) / 2)
    phi = np.exp(-1 / decay_time[slow])
    fine.coefficients[:, slow], fine.coefficients[0, slow] = 0, phi
    fine.autocovariance[1, slow] = variance[slow] * phi
    fine.tavc[slow] = variance[slow] * (1 + phi) / (1 - phi)
    return fine.continued()


def extended(pilot: Autoregression, known: np.ndarray, n_lags: int) -> np.ndarray:
    """Continue the fit's autocovariances, (lag, param), until there are at least `n_lags`."""
    order = int(np.flatnonzero(pilot.coefficients.any(axis=1)).max(initial=-1)) + 1
    backwards = pilot.coefficients[:order][::-1]
    acov = np.concatenate([known, np.zeros((max(n_lags - len(known), 0), known.shape[1]))])
    for lag in range(len(known), len(acov)):
        # The tiny term keeps a decaying sequence out of the subnormal numbers, which are slow.
        acov[lag] = np.einsum("kp,kp->p", backwards, acov[lag - order : lag]) + 1e-200
    return acov


def _two_fits(chains: Chains, head: int, width: int) -> tuple[Autoregression, Autoregression]:
    """Fit the first `head` draws of each chain, and the sums of every `width` draws."""
    n_lags = largest_order(np.minimum(chains.lengths, head)) + 1

    def summarise(block: Block) -> tuple[Any, BatchSums]:
        sums = [(block.chains, block.start // width, sums_of(block.owned, width, block.start))]
        if block.start >= head:
            return 0.0, sums
        return _lagged_products(block.values[:, : head - block.start], block.size, n_lags), sums

    products, pieces = chains.total(summarise, overlap=n_lags - 1)
    series, counts = assemble_sums(pieces, chains.lengths, width)
    coarse = _lagged_products(series, series.shape[1], _COARSE_LAGS) / chains.n_draws
    n_head = int(np.minimum(chains.lengths, head).sum())
    fine = products / n_head
    for acov in (fine, coarse):  # the first draws may all equal the mean, and the sums may cancel
        acov[0] += 1e-12 * (fine[0] + coarse[0]) + 1e-100
    return fit(fine, n_head), fit(coarse, int(np.count_nonzero(counts)))


def _lagged_products(values: np.ndarray, size: int, n_lags: int) -> np.ndarray:
    """Sum x[t] x[t + lag] over the first `size` draws t, as (lag, param)."""
    ahead = (values[:, lag : lag + size] for lag in range(n_lags))
    return np.array([diagonal_sum(values[:, : x.shape[1]], x) for x in ahead])


def harmless_thinning(series: Chains, loss: float = 0.1) -> int:
    """Return the largest step that keeps all but `loss` of one centred column's ESS.

    The autocovariances are those of a fitted autoregression, which have little noise.
    """
    fit = pilot_fit(series)
    longest = int(series.lengths.max())
    n_lags = int(min(100 + 50 * fit.tavc[0] / fit.autocovariance[0, 0], 4 * longest))
    acov = extended(fit, fit.autocovariance, n_lags)[:, 0]

    def tavc(step: int) -> float:
        return step * (2 * acov[::step].sum() - acov[0])

    step = 1
    while step < longest and tavc(step + 1) * (1 - loss) <= tavc(1):
        step += 1
    return step
