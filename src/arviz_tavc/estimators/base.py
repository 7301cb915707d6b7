"""What an estimator is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np

from arviz_tavc._batch_weights import WINDOWS, Combination, Lugsail, as_combination
from arviz_tavc._messages import check_choice, check_count
from arviz_tavc.blocks.chains import Chains
from arviz_tavc.losses import Loss, Multivariate

BATCH_SIZE_RULES = ("sqrt", "cuberoot", "mse", "higher_order")
LUGSAIL_NAMES = ("zero", "adaptive", "over", "optimal")
SEQUENCE_RULES = ("positive", "monotone", "convex", "first_negative", "adjusted")

# An eigenvalue under this share of the largest is taken as zero. It allows for the rounding of
# float64 in sums over many draws.
_MIN_EIGENVALUE_SHARE = 1e-12
_MIN_BOUND_SHARE = 1e-10  # the floor on a bound's eigenvalues, so that its root can be inverted


@dataclass(frozen=True)
class Options:
    """The estimator's keywords, each checked on its own. None means that it was not given."""

    method: str = "auto"
    batch_size: int | str | None = None
    lugsail: Lugsail = None
    window: str | None = None
    spacing: int | None = None
    order: int | None = None
    rule: str | None = None
    loss: Loss | Multivariate | None = None

    def __post_init__(self) -> None:
        if isinstance(self.batch_size, str):
            check_choice("batch_size, if not an integer,", self.batch_size, BATCH_SIZE_RULES)
        elif self.batch_size is not None:
            check_count(f"batch_size, if not one of {BATCH_SIZE_RULES},", self.batch_size)
        self._check_lugsail()
        if not isinstance(self.loss, Loss | Multivariate | None):
            raise TypeError(
                "loss must be an instance from arviz_tavc.losses, such as Linex(-10), Check(0.1), "
                f"QuadQuad(0.1), Stein() or Squared(); got {self.loss!r}."
            )
        if self.window is not None:
            check_choice("window", self.window, WINDOWS)
        if self.spacing is not None:
            check_count("spacing", self.spacing, least=0)
        if self.order is not None:
            check_count("order", self.order, least=0)
        if self.rule is not None:
            check_choice("rule", self.rule, SEQUENCE_RULES)

    def _check_lugsail(self) -> None:
        if isinstance(self.lugsail, str):
            check_choice("lugsail, if a name,", self.lugsail, LUGSAIL_NAMES)
            if (self.lugsail, self.batch_size) == ("optimal", "mse"):
                raise ValueError(
                    "batch_size='mse' balances a leading bias that lugsail='optimal' may cancel. "
                    "Give batch_size as an integer or as 'higher_order'."
                )
        else:
            as_combination(self.lugsail, order=1, batches_per_chain=2)
            if not isinstance(self.lugsail, Combination | None):  # a list or array cannot be hashed
                object.__setattr__(self, "lugsail", tuple(self.lugsail))


class Basis(NamedTuple):
    """The subspace that centred draws x span.

    z = x @ whiten has sample covariance I (divisor N - 1), and x = z @ colour.
    """

    whiten: np.ndarray  # (param, rank)
    colour: np.ndarray  # (rank, param)
    scale: np.ndarray  # x * scale is in the user's units

    @property
    def rank(self) -> int:
        return self.whiten.shape[1]

    def whitened(self, matrix: np.ndarray) -> np.ndarray:
        """Return the covariance of z that corresponds to this covariance of x."""
        return symmetric(self.whiten.T @ matrix @ self.whiten)


class Estimate(NamedTuple):
    """An estimate of the TAVC: a matrix for the whitened draws z, or else one value per column.

    `details` become attributes of the result. Any repair is described under "fallback".
    """

    value: np.ndarray
    dof: Any  # a float, or one for each column
    details: Mapping[str, Any] = MappingProxyType({})


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2


def from_eigen(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix with these eigenvalues, and these eigenvectors in columns."""
    return symmetric((vectors * values) @ vectors.T)


def is_positive_definite(matrix: np.ndarray) -> bool:
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] > _MIN_EIGENVALUE_SHARE * abs(values[-1]))


def at_least(matrix: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Raise `matrix` to the positive semi-definite `bound` in each direction where it is lower."""
    values, vectors = np.linalg.eigh(bound)
    if values[-1] <= 0:
        bound_root = np.eye(len(bound))
    else:
        bound_root = vectors * np.sqrt(np.maximum(values, _MIN_BOUND_SHARE * values[-1]))
    inverse = np.linalg.inv(bound_root)
    shortfall, directions = np.linalg.eigh(inverse @ (bound - matrix) @ inverse.T)
    return matrix + from_eigen(np.maximum(shortfall, 0), bound_root @ directions)


class Estimator(Protocol):
    """A module or object for one method. It gets finite, centred, varying draws of order 1."""

    def joint(self, chains: Chains, basis: Basis, options: Options) -> Estimate: ...

    def marginal(self, chains: Chains, options: Options) -> Estimate: ...
