"""The TAVC of a fitted autoregression: a vector one jointly, a scalar one for each parameter.

The fit solves the Yule-Walker equations, and its order has the least AIC (Akaike 1974). The TAVC is
its spectral density at frequency zero, as in Berk (1974).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_tavc.blocks.chains import Chains
from arviz_tavc.estimators.autocovariance import autocovariance, cross_covariance
from arviz_tavc.estimators.base import Basis, Estimate, Options, symmetric

_MAX_REGRESSORS = 4000  # the rows of the Yule-Walker matrix, which then takes 128 MB
_MIN_DRAWS_PER_REGRESSOR = 4  # trades the reach of the model for the noise of its fit
_FIRST_ORDERS = 8  # tried in the first pass; this affects only the time taken


class Autoregression(NamedTuple):
    """One fit for each column. Coefficients beyond a column's order are zero."""

    coefficients: np.ndarray  # (lag - 1, param)
    autocovariance: np.ndarray  # (lag, param), of the fitted process
    tavc: np.ndarray
    dof: np.ndarray

    def continued(self) -> "Autoregression":
        """Replace the autocovariances beyond each order, which are noise, by those of the model."""
        acov, phi = self.autocovariance.copy(), self.coefficients
        beyond = np.logical_and.accumulate(phi[::-1] == 0)[::-1]
        for lag in range(1, len(acov)):
            predicted = np.einsum("kp,kp->p", phi[:lag], acov[lag - 1 :: -1])
            acov[lag] = np.where(beyond[lag - 1], predicted, acov[lag])
        return self._replace(autocovariance=acov)

    def lag_moment(self, power: int) -> np.ndarray:
        """Return the sum of |k| ** power * autocovariance(k) over all lags, for power 1 or 2.

        The autocovariances' generating function is a ratio of polynomials, P(z) / A(z); the
        moments follow from its derivatives at z = 1.
        """
        a = np.vstack([np.ones_like(self.tavc), -self.coefficients])
        lags = np.arange(len(a))
        p = np.stack([(a[: k + 1] * self.autocovariance[k::-1]).sum(axis=0) for k in lags])
        (p0, p1, p2), (a0, a1, a2) = (lags ** np.arange(3)[:, None] @ x for x in (p, a))
        zeroth = p0 / a0
        first = (p1 - a1 * zeroth) / a0
        return 2 * (first if power == 1 else (p2 - 2 * a1 * first - a2 * zeroth) / a0)


def largest_order(lengths: np.ndarray) -> int:
    """Return the highest order to try: 10 log10(N) as in R's `ar`, if the draws allow that."""
    n_draws = lengths.sum()
    return int(min(10 * np.log10(n_draws), lengths.max() - 1, n_draws // _MIN_DRAWS_PER_REGRESSOR))


def fit_chains(chains: Chains, order: int | None = None) -> Autoregression:
    """Fit the given order, or else the one with the least AIC."""
    n_lags = 1 + (largest_order(chains.lengths) if order is None else order)
    return fit(autocovariance(chains, n_lags), chains.n_draws, by_aic=order is None)


def fit(acov: np.ndarray, n_draws: int, *, by_aic: bool = True) -> Autoregression:
    """Solve the Yule-Walker equations by Levinson's recursion, up to the last lag of `acov`."""
    n_lags, n_params = acov.shape
    phi, noise = np.zeros((n_lags - 1, n_params)), acov[0]
    chosen, least_aic = phi.copy(), np.log(noise)
    tavcs, orders = [noise], np.zeros(n_params, int)
    for k in range(1, n_lags):
        unexplained = acov[k] - np.einsum("kp,kp->p", phi[: k - 1], acov[k - 1 : 0 : -1])
        reflection = np.clip(unexplained / noise, -1 + 1e-12, 1 - 1e-12)
        phi[: k - 1] -= reflection * phi[: k - 1][::-1]
        phi[k - 1] = reflection
        noise = noise * (1 - reflection**2)
        tavcs.append(tavcs[-1] * (1 + reflection) / (1 - reflection))
        aic = np.log(noise) + 2 * k / n_draws
        better = (aic < least_aic) | (not by_aic)
        chosen[:k, better], least_aic[better], orders[better] = phi[:k, better], aic[better], k
    by_order = np.stack(tavcs)
    tavc = by_order[orders, np.arange(n_params)]
    # Delta method: var(log tavc) = (2 + 4 tavc sum(1 / tavc of each lower order)) / N.
    lower = np.where(np.arange(n_lags)[:, None] < orders, 1 / by_order, 0).sum(axis=0)
    return Autoregression(chosen, acov, tavc, n_draws / (1 + 2 * tavc * lower)).continued()


def marginal(chains: Chains, options: Options) -> Estimate:
    """Estimate the TAVC of each column from a scalar autoregression."""
    _check_order(chains, options.order)
    fit = fit_chains(chains, options.order)
    return Estimate(fit.tavc, fit.dof)


def joint(chains: Chains, basis: Basis, options: Options) -> Estimate:
    """Estimate the TAVC of the whitened draws from a vector autoregression."""
    _check_order(chains, options.order)
    white, rank = chains.project(basis.whiten), basis.rank
    if options.order is None:
        order, factor = _order_by_aic(white)
    else:
        order = options.order
        factor = _toeplitz_factor(cross_covariance(white, range(order + 1)))
    # Row k of the inverse factor holds the standardised residual of the order-k fit.
    size = (order + 1) * rank
    ones = np.tile(np.eye(rank), (order + 1, 1))
    roots = linalg.solve_triangular(factor[:size, :size], ones, lower=True)
    lower, last = roots[:-rank], roots[-rank:]
    tavc = symmetric(np.linalg.inv(last.T @ last))
    dof = chains.n_draws / (1 + 2 * np.sum(tavc * (lower.T @ lower)) / rank)
    return Estimate(tavc, dof, {"order": order})


def _order_by_aic(white: Chains) -> tuple[int, np.ndarray]:
    """Return the order with the least AIC, and a `_toeplitz_factor` that covers it.

    More lags are tried only while the best order is in the upper half of those tried.
    """
    rank, n_draws = white.n_params, white.n_draws
    affordable = min(n_draws // (_MIN_DRAWS_PER_REGRESSOR * rank), max(_MAX_REGRESSORS // rank, 1))
    max_order = min(largest_order(white.lengths), affordable)
    lagged = cross_covariance(white, range(min(max_order, _FIRST_ORDERS) + 1))
    while True:
        factor, tried = _toeplitz_factor(lagged), len(lagged) - 1
        log_det_noise = 2 * np.log(np.diag(factor)).reshape(-1, rank).sum(axis=1)
        order = int(np.argmin(n_draws * log_det_noise + 2 * rank**2 * np.arange(tried + 1)))
        if 2 * order <= tried or tried == max_order:
            return order, factor
        more = cross_covariance(white, range(tried + 1, min(2 * tried, max_order) + 1))
        lagged = np.concatenate([lagged, more])


def _toeplitz_factor(lagged: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of the covariance of consecutive draws."""
    lags = range(len(lagged))
    matrix = np.block([[lagged[j - i] if j >= i else lagged[i - j].T for j in lags] for i in lags])
    # A parameter that is another's lagged copy makes this singular.
    return np.linalg.cholesky(matrix + 1e-12 * np.eye(len(matrix)))


def _check_order(chains: Chains, order: int | None) -> None:
    if order is not None and order >= chains.lengths.max():
        raise ValueError(
            f"order={order} needs chains of more than {order} draws, and the longest has "
            f"{chains.lengths.max()}. Give a lower order, or leave it out."
        )
