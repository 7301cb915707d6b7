"""What every scalar loss offers: its value, its expectation, and the adjustment that suits it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_tavc._messages import check_choice


class Loss(ABC):
    """The base of the scalar losses, each a function of the error, estimate - truth.

    `tavc` measures the error in units of the truth, ``estimate / truth - 1``, so that a loss
    means the same for every parameter. All methods work elementwise on arrays.
    """

    def __call__(self, error: ArrayLike) -> Any:
        """Return the loss of each error."""
        with np.errstate(over="ignore", divide="ignore"):
            return self._value(np.asarray(error, dtype=float))[()]

    def of_matrix(self, estimate: ArrayLike, truth: ArrayLike) -> float:
        """Return the loss of a covariance matrix, summed over the axes of its relative error.

        The errors are the eigenvalues of ``inv(truth) @ estimate``, less 1, so no linear change
        of the parameters alters the result. For `Stein` it is the usual matrix loss.
        """
        from scipy.linalg import eigvalsh

        return float(self(eigvalsh(estimate, truth) - 1).sum())

    def expected(self, bias: ArrayLike, sd: ArrayLike) -> Any:
        """Return the expected loss of a normal error with this mean and standard deviation."""
        with np.errstate(over="ignore"):
            return self._normal(np.asarray(bias, dtype=float), positive("sd", sd))[()]

    def risk(self, scale: ArrayLike, dof: ArrayLike) -> Any:
        """Return the expected loss where estimate / truth is ``scale * chi2(dof) / dof``."""
        with np.errstate(over="ignore", divide="ignore"):
            return self._gamma(positive("scale", scale), positive("dof", dof) / 2)[()]

    def optimal_bias(self, sd: ArrayLike) -> Any:
        """Return the bias that minimises `expected`: what to add to an unbiased estimate."""
        sd = positive("sd", sd)
        return (sd * least(lambda u: self.expected(u * sd, sd), -10, 10, sd.shape))[()]

    def multiplier(self, dof: ArrayLike, *, distribution: str = "chi2") -> Any:
        """Return the factor by which an unbiased estimate attains the least expected loss.

        Parameters
        ----------
        dof : float or array_like
            The estimate's degrees of freedom; its relative variance is ``2 / dof``.
        distribution : {"chi2", "normal"}, default "chi2"
            The law of the estimate. Section 4.8 of Bastola (2021) takes it as normal; `tavc`
            takes a chi-square, which cannot be negative.
        """
        check_choice("distribution", distribution, ("chi2", "normal"))
        dof = positive("dof", dof)
        if distribution == "chi2":
            with np.errstate(over="ignore"):
                return self._best_scale(dof / 2)[()]
        sd = np.sqrt(2 / dof)
        log_factor = least(lambda u: self.expected(np.expm1(u), np.exp(u) * sd), -9, 9, sd.shape)
        return np.exp(log_factor)[()]

    @abstractmethod
    def _value(self, error: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _normal(self, bias: np.ndarray, sd: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _gamma(self, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """The expected loss where 1 + error has a gamma law of this mean and shape."""

    def _best_scale(self, shape: np.ndarray) -> np.ndarray:
        """The mean that minimises `_gamma`."""
        return np.exp(least(lambda u: self._gamma(np.exp(u), shape), -20, 20, shape.shape))


def positive(name: str, value: ArrayLike) -> np.ndarray:
    """Return `value` as floats; NaN passes, as it stands for a parameter that was left out."""
    array = np.asarray(value, dtype=float)
    if ((array <= 0) | np.isinf(array)).any():
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return array


def least(
    objective: Callable[[np.ndarray], np.ndarray], low: float, high: float, shape: tuple[int, ...]
) -> np.ndarray:
    """Minimise many unimodal functions at once, by bisection on the sign of the slope."""
    point, step = np.full(shape, (low + high) / 2), (high - low) / 4
    while step > 1e-10:
        before, after = objective(point - 1e-6), objective(point + 1e-6)
        point = np.where(after < before, point + step, point - step)
        step /= 2
    return np.where(np.isnan(after), np.nan, point)
