"""The TAVC of a fitted autoregression: a vector one jointly, a scalar one for each parameter."""

import numpy as np
from scipy import linalg

from arviz_tavc.estimators.autocovariance import cross_covariance
from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.estimate import Basis, Estimate, symmetric
from arviz_tavc.estimators.options import Options
from arviz_tavc.estimators.yule_walker import fit_chains, largest_order

_MOST_REGRESSORS = 4000  # the Yule-Walker matrix has this many rows


def marginal(chains: Chains, options: Options) -> Estimate:
    _check_order(chains, options.order)
    fit = fit_chains(chains, options.order)
    return Estimate(fit.tavc, fit.dof)


def joint(chains: Chains, basis: Basis, options: Options) -> Estimate:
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
    """Try more lags only while the best order is in the upper half of those tried."""
    rank, n_draws = white.n_params, white.n_draws
    affordable = min(n_draws // (4 * rank), max(_MOST_REGRESSORS // rank, 1))
    most = min(largest_order(white.lengths), affordable)
    lagged = cross_covariance(white, range(min(most, 8) + 1))
    while True:
        factor, tried = _toeplitz_factor(lagged), len(lagged) - 1
        log_det_noise = 2 * np.log(np.diag(factor)).reshape(-1, rank).sum(axis=1)
        order = int(np.argmin(n_draws * log_det_noise + 2 * rank**2 * np.arange(tried + 1)))
        if 2 * order <= tried or tried == most:
            return order, factor
        more = cross_covariance(white, range(tried + 1, min(2 * tried, most) + 1))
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
            f"order={order} needs chains longer than {chains.lengths.max()} draws. "
            "Give a lower order, or none."
        )
