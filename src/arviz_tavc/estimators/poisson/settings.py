"""The user's choice of solver."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from arviz_tavc._messages import check_choice, check_count, check_positive

BASES = ("auto", "cells", "polynomial", "fourier", "lagged")
_KEYWORDS = {
    "lstd": ("basis", "basis_size", "mesh"),
    "sa": ("mesh", "step_exponent"),
    "segments": ("mesh", "horizon"),
}


@dataclass(frozen=True)
class Settings:
    """Solver keywords; None where the user gave none. One that would be ignored is an error."""

    solver: str = "lstd"
    basis: str | Callable[[np.ndarray], Any] | None = None
    basis_size: int | None = None
    mesh: Any = None
    step_exponent: float | None = None
    horizon: int | None = None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, _KEYWORDS)
        for name in (field.name for field in fields(self)[1:]):
            if getattr(self, name) is not None and name not in _KEYWORDS[self.solver]:
                users = " or ".join(repr(key) for key, used in _KEYWORDS.items() if name in used)
                raise ValueError(
                    f"solver={self.solver!r} does not use {name}. Leave it out, or use {users}."
                )
        if self.basis is not None and not callable(self.basis):
            check_choice("basis, if not a function,", self.basis, BASES)
        if self.basis_size is not None:
            check_count("basis_size", self.basis_size)
            self._check_basis_uses("basis_size", ("polynomial", "fourier", "lagged"))
        if self.mesh is not None:
            object.__setattr__(self, "mesh", _checked_mesh(self.mesh))
            if self.solver == "lstd":
                self._check_basis_uses("mesh", ("cells", "fourier"))
        if self.step_exponent is not None:
            check_positive("step_exponent", self.step_exponent)
            if self.step_exponent > 1:
                raise ValueError(
                    "step_exponent must be at most 1, or the steps n ** -step_exponent have a "
                    f"finite sum; got {self.step_exponent!r}."
                )
        if self.horizon is not None:
            check_count("horizon, in draws,", self.horizon)

    def _check_basis_uses(self, name: str, users: tuple[str, ...]) -> None:
        if self.basis not in users:
            raise ValueError(f"{name} needs basis to be one of {', '.join(map(repr, users))}.")


def _checked_mesh(mesh: Any) -> int | np.ndarray:
    if np.ndim(mesh) == 0:
        check_count("mesh, if not an array of points,", mesh, least=2)
        return int(mesh)
    points = np.array(mesh, float)
    is_line = points.ndim == 1 and len(points) > 1 and np.isfinite(points).all()
    if not (is_line and (np.diff(points) > 0).all()):
        raise ValueError("mesh must be a number of points, or two or more increasing points.")
    return points
