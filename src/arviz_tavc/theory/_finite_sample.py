"""Exact moments of the batch and window estimators at a given run length."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_count
from arviz_tavc.theory._autoregressions import AR, VAR1
from arviz_tavc.theory._forms import (
    FamilyKeywords,
    FormKeywords,
    lag_weights,
    quadratic_form,
    shows_form,
    times,
)
from arviz_tavc.theory._shared import finite_array, plain
from arviz_tavc.theory._traces import Lags, Term, trace_of_product


class FiniteSample:
    """What an estimator gives on average, and how it varies, on stationary chains of one length.

    The methods name an estimator by the keywords of `arviz_tavc.tavc`: an integer ``batch_size``,
    and optionally ``method`` (``"bm"`` by default), ``lugsail``, ``window`` and ``spacing``.
    Expectations are exact for any process, and variances for a Gaussian one. Both are of the
    estimate before any repair of a negative value.

    Parameters
    ----------
    autocovariance : AR, VAR1 or array_like
        A process, perhaps from `AR.fit`, or its autocovariances from lag 0, of shape (lag,) or
        (lag, p, p); those not given are zero. With matrices, the expectation and bias are
        matrices, and the other figures are for the diagonal, along a last axis.
    draws : int
        The length of each chain.
    chains : int, default 1
        The number of independent chains.

    Attributes
    ----------
    tavc : float or ndarray
        The true value.

    Notes
    -----
    An expectation takes time linear in `draws`. A lag window's variance takes time quadratic in
    its length plus the process's memory: in `draws`, for the endless quadratic spectral window.

    Examples
    --------
    >>> sample = FiniteSample(AR(0.9), draws=1000, chains=4)
    >>> round(sample.bias(method="obm", batch_size=50), 1)
    -19.1
    >>> int(sample.mse_curve(range(1, 200))["mse"].idxmin())
    71
    """

    def __init__(
        self, autocovariance: AR | VAR1 | ArrayLike, *, draws: int, chains: int = 1
    ) -> None:
        check_count("draws", draws, least=2)
        check_count("chains", chains)
        self.draws, self.chains = int(draws), int(chains)
        lagged, tavc = _lags_and_sum(autocovariance, self.draws)
        self.tavc: Any = plain(tavc)
        self._lagged = lagged[: self.draws]
        self._columns = [_trimmed(column) for column in np.atleast_2d(_diagonal(self._lagged).T)]

    @shows_form
    def expectation(self, **estimator: Unpack[FormKeywords]) -> Any:
        """Return the estimator's mean, trace(QR) for its quadratic coefficients Q."""
        n, terms = self.draws, self._form(estimator)
        # Centring takes (u1' + 1u') / n from one chain's A.
        u = times(terms, np.ones(n))
        u -= u.mean() / 2
        centring = (u.cumsum() + u[::-1].cumsum())[::-1] / n
        centring[1:] *= 2
        weights = self.chains * lag_weights(terms, n, n) - centring
        return plain(np.tensordot(weights[: len(self._lagged)], self._lagged, 1))

    @shows_form
    def bias(self, **estimator: Unpack[FormKeywords]) -> Any:
        """Return the estimator's mean less the true value."""
        return self.expectation(**estimator) - self.tavc

    @shows_form
    def variance(self, **estimator: Unpack[FormKeywords]) -> Any:
        """Return the estimator's variance, 2 trace(QRQR)."""
        return plain(self.covariance([estimator])[0, 0])

    def covariance(self, estimators: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """Return the covariance matrix of several estimators, each a dict of keywords."""
        forms = [self._form(estimator) for estimator in estimators]
        matrices = [_covariance(forms, column, self.draws, self.chains) for column in self._columns]
        return matrices[0] if self._lagged.ndim == 1 else np.stack(matrices, axis=-1)

    @shows_form
    def mse_curve(
        self, batch_sizes: ArrayLike | None = None, **estimator: Unpack[FamilyKeywords]
    ) -> xr.Dataset:
        """Return ``expectation``, ``bias``, ``variance`` and ``mse`` over ``batch_size``.

        By default the sizes rise geometrically from 1 to a quarter of a chain.
        """
        if batch_sizes is None:
            batch_sizes = np.unique(
                np.geomspace(1, max(self.draws // 4, 1), 40).round().astype(int)
            )
        sizes = np.atleast_1d(batch_sizes).tolist()
        mean = _diagonal(np.array([self.expectation(batch_size=b, **estimator) for b in sizes]))
        variance = np.array([self.variance(batch_size=b, **estimator) for b in sizes])
        tavc = _diagonal(np.array([self.tavc]))[0]
        dims = ("batch_size", "param")[: mean.ndim]
        curve = {"expectation": mean, "bias": mean - tavc, "variance": variance}
        curve["mse"] = curve["bias"] ** 2 + variance
        return xr.Dataset(
            {name: (dims, values) for name, values in curve.items()} | {"tavc": (dims[1:], tavc)},
            {"batch_size": sizes},
            {"method": estimator.get("method", "bm"), "draws": self.draws, "chains": self.chains},
        )

    def _form(self, estimator: Mapping[str, Any]) -> list[Term]:
        return quadratic_form(self.draws, self.chains, self.draws, **estimator)


def _lags_and_sum(source: AR | VAR1 | ArrayLike, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The symmetrised autocovariances, and the true TAVC."""
    if isinstance(source, AR | VAR1):
        return _lags_and_sum(source.autocovariance(draws), draws)[0], np.asarray(source.tavc())
    lagged = finite_array("autocovariance", source)
    if lagged.ndim == 3 and lagged.shape[1] == lagged.shape[2]:
        lagged = (lagged + lagged.swapaxes(1, 2)) / 2
    elif lagged.ndim != 1:
        raise ValueError(f"autocovariance needs shape (lag,) or (lag, p, p); got {lagged.shape}.")
    own = _diagonal(lagged)
    if not own.size or (own[0] <= 0).any() or (np.abs(own) > own[0] * (1 + 1e-9)).any():
        raise ValueError("autocovariance must start at lag 0, with a variance that no lag exceeds.")
    return lagged, 2 * lagged.sum(axis=0) - lagged[0]


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 1 else values.diagonal(axis1=1, axis2=2)


def _trimmed(column: np.ndarray) -> np.ndarray:
    return column[: np.flatnonzero(np.abs(column) > 1e-14 * column[0])[-1] + 1]


def _covariance(forms: list[list[Term]], column: np.ndarray, n: int, chains: int) -> np.ndarray:
    """Return 2 trace(QRPR) for each pair of forms.

    Rotate the chains into their average and the contrasts between them. These are independent,
    each with covariance R, and centring touches only the average: there R becomes R - UV'.
    """
    covariances, ones = Lags(column), np.ones(n)
    u = covariances.times(ones) / n
    u -= u.mean() / 2
    a_u = [np.c_[times(form, u), times(form, ones)] for form in forms]
    r_a_v = [np.c_[covariances.times(x[:, 1]), covariances.times(x[:, 0])] for x in a_u]
    v_a_u = [np.array([ones, u]) @ x for x in a_u]
    matrix = np.empty((len(forms), len(forms)))
    for i, j in itertools.combinations_with_replacement(range(len(forms)), 2):
        uncentred = sum(trace_of_product(a, b, column, n) for a in forms[i] for b in forms[j])
        centring = np.trace(v_a_u[i] @ v_a_u[j]) - 2 * np.sum(a_u[i] * r_a_v[j])
        matrix[i, j] = matrix[j, i] = 2 * (chains * uncentred + centring)
    return matrix
