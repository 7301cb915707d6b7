"""How an estimator reads draws: as a sum, over blocks, of a function of one block.

An estimator written this way runs unchanged on memory, on files and on Dask.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

Partial = TypeVar("Partial")


class Block(NamedTuple):
    """A stretch of neighbouring chains of equal length. Its values must not be written to.

    The block owns its first `size` draws, and every draw has one owner. The rest is an overlap: the
    draws that follow, as many as were asked for, unless the chains end first.
    """

    values: np.ndarray  # (chain, draw, param), float64
    size: int
    start: int  # place of the first draw in its chain
    length: int  # of the whole chains
    first_chain: int

    @property
    def owned(self) -> np.ndarray:
        return self.values[:, : self.size]

    @property
    def chains(self) -> slice:
        return slice(self.first_chain, self.first_chain + len(self.values))


class Chains(ABC):
    """Draws of `n_params` parameters in chains of the given `lengths`."""

    lengths: np.ndarray
    n_params: int

    @cached_property
    def n_draws(self) -> int:
        return int(self.lengths.sum())

    @abstractmethod
    def total(self, kernel: Callable[[Block], Partial], overlap: int = 0) -> Partial:
        """Make one pass, and `add` up what the kernel returns for each block.

        The kernel may run in any thread or process, so it holds no reference to the chains.
        """

    def map(self, function: Callable[[Block], np.ndarray], n_params: int) -> "Chains":
        """Return a view whose blocks hold `function(block)`, draw for draw."""
        return _Mapped(self, function, n_params)

    def project(self, matrix: np.ndarray) -> "Chains":
        """Return a view of the linear combinations in the columns of `matrix`."""
        return self.map(lambda block: project(block.values, matrix), matrix.shape[1])

    def select(self, columns: np.ndarray) -> "Chains":
        """Return a view of the parameters with these increasing indices."""
        if len(columns) == self.n_params:
            return self
        return self.map(lambda block: block.values[..., columns], len(columns))


class _Mapped(Chains):
    def __init__(
        self, base: Chains, function: Callable[[Block], np.ndarray], n_params: int
    ) -> None:
        self.base, self.function = base, function
        self.lengths, self.n_params = base.lengths, n_params

    def total(self, kernel: Callable[[Block], Partial], overlap: int = 0) -> Partial:
        function = self.function
        return self.base.total(
            lambda block: kernel(block._replace(values=function(block))), overlap
        )


class Affine(_Mapped):
    """A map that commutes with averaging, which is cheaper done first."""


def add(left: Any, right: Any) -> Any:
    """Add two partial results: tuples by place, dicts by key, anything else with `+`."""
    if type(left) is tuple:
        return tuple(map(add, left, right))
    if isinstance(left, dict):
        return left | {key: add(left[key], x) if key in left else x for key, x in right.items()}
    return left + right


def project(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`values @ matrix` as one product, however many chains there are."""
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], -1)


def outer_sum(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum the outer products of matching draws. The same array twice costs half."""
    rows = left.reshape(-1, left.shape[-1])
    return rows.T @ (rows if right is left else right.reshape(-1, right.shape[-1]))


def diagonal_sum(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The diagonal of `outer_sum`."""
    return np.einsum("cdp,cdp->p", left, right)


def draw_sums(values: np.ndarray) -> np.ndarray:
    """Sum over the last axis but one; BLAS does this several times faster than `sum`."""
    return np.ones(values.shape[-2]) @ values


def sums_of(values: np.ndarray, size: int, start: int = 0) -> np.ndarray:
    """Sum the draws within each batch that they reach; the first is its chain's draw `start`."""
    n_chains, n_draws, n_params = values.shape
    head = min(-start % size, n_draws)
    tail = n_draws - (n_draws - head) % size
    parts = (
        values[:, None, :head],
        values[:, head:tail].reshape(n_chains, -1, size, n_params),
        values[:, None, tail:],
    )
    return np.concatenate([draw_sums(part) for part in parts if part.size], axis=1)


def chain_means(chains: Chains) -> np.ndarray:
    """Return the mean of each chain, as (chain, param)."""
    partials = chains.total(lambda b: {(b.chains.start, b.chains.stop): draw_sums(b.owned)})
    sums = np.zeros((len(chains.lengths), chains.n_params))
    for (start, stop), partial in partials.items():
        sums[start:stop] += partial
    return sums / chains.lengths[:, None]
