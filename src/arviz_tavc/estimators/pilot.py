"""A cheap autoregression for each column, on which the choice of a batch size rests."""

from collections.abc import Callable

import numpy as np

from arviz_tavc.estimators.autocovariance import autocovariance
from arviz_tavc.estimators.blocks import Block, Chains, Partial
from arviz_tavc.estimators.yule_walker import Autoregression, fit, largest_order

_FIRST_DRAWS, _FIRST_DRAWS_A_CHAIN = 2**14, 1024
_ENOUGH_ESS = 200  # fixes a batch size to about a tenth, which costs 1% in MSE


def pilot_fit(chains: Chains) -> Autoregression:
    """Fit the first draws of each chain, and read further only for the columns that mix slowly."""
    n_lags = largest_order(chains.lengths) + 1

    def from_first(part: Chains, length: int) -> Autoregression:
        if length >= part.lengths.max():
            return fit(autocovariance(part, n_lags), part.n_draws)
        head = _Head(part, length)
        acov = autocovariance(head, n_lags)
        still = acov[0] <= 0
        acov[0, still] = 1
        pilot = fit(acov, head.n_draws)
        slow = np.flatnonzero(still | (head.n_draws * acov[0] < _ENOUGH_ESS * pilot.tavc))
        if slow.size:
            for field, better in zip(pilot, from_first(part.select(slow), 8 * length), strict=True):
                field[..., slow] = better
        return pilot

    return from_first(chains, max(_FIRST_DRAWS // len(chains.lengths), _FIRST_DRAWS_A_CHAIN))


def extended(pilot: Autoregression, known: np.ndarray, n_lags: int) -> np.ndarray:
    """Continue the fit's autocovariances, (lag, param), until there are at least `n_lags`."""
    order = int(np.flatnonzero(pilot.coefficients.any(axis=1)).max(initial=-1)) + 1
    backwards = pilot.coefficients[:order][::-1]
    acov = np.concatenate([known, np.zeros((max(n_lags - len(known), 0), known.shape[1]))])
    for lag in range(len(known), len(acov)):
        # The speck keeps a dying sequence out of the subnormal numbers, which are slow.
        acov[lag] = np.einsum("kp,kp->p", backwards, acov[lag - order : lag]) + 1e-200
    return acov


def fitted_autocovariance(pilot: Autoregression) -> np.ndarray:
    """Return the fit's first autocovariances; beyond its order they are not the sample's."""
    acov, phi = pilot.autocovariance.copy(), pilot.coefficients
    for lag in range(1, len(acov)):
        beyond = ~phi[lag - 1 :].any(axis=0)
        acov[lag, beyond] = np.einsum("kp,kp->p", phi[:lag], acov[lag - 1 :: -1])[beyond]
    return acov


class _Head(Chains):
    """The first `length` draws of each chain."""

    def __init__(self, base: Chains, length: int) -> None:
        self.base, self.length = base, length
        self.lengths, self.n_params = np.minimum(base.lengths, length), base.n_params

    def total(self, kernel: Callable[[Block], Partial], halo: int = 0) -> Partial:
        length = self.length

        def within(block: Block) -> dict[str, Partial]:
            left = length - block.start
            if left <= 0:
                return {}
            size, whole = min(block.size, left), min(block.length, length)
            part = block._replace(values=block.values[:, :left], size=size, length=whole)
            return {"total": kernel(part)}

        return self.base.total(within, halo)["total"]
