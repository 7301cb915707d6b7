"""What the rounds ask of a sampler."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

import xarray as xr


class Engine(Protocol):
    """Chains that can be run for a while, looked at, and run further. Counts are for one chain."""

    tune: int
    max_draws: int
    lengths: list[int]  # tuning included

    def example(self) -> xr.Dataset:
        """Return any one draw, which shows the variables."""

    def running(self) -> AbstractContextManager[None]:
        """Start the chains, and end them for sure. Their draws stay."""

    def advance(self, n_draws: int) -> Iterator[None]:
        """Bring every chain to `n_draws` after tuning, and yield several times a second."""

    def so_far(self, n_draws: int) -> xr.DataTree:
        """Return the first draws and the sampler's statistics, cheaply."""

    def result(self, n_draws: int, seconds: float, plain: bool = False) -> Any:
        """Return them as `pm.sample` would; if `plain`, without any extra that could fail."""


def like(container: Any, groups: Mapping[str, xr.Dataset]) -> Any:
    """Gather groups in the container of the same generation, with the same attributes."""
    made = (
        xr.DataTree.from_dict(groups)
        if isinstance(container, xr.DataTree)
        else type(container)(**groups)
    )
    made.attrs = dict(container.attrs)
    return made
