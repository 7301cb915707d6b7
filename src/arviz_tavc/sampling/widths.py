"""The half-width that a user asks of each parameter."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from arviz_tavc._messages import check_positive, listing
from arviz_tavc.inputs.labels import places_of

HalfWidth: TypeAlias = float | Mapping[str, Any]


def check_half_width(half_width: HalfWidth) -> None:
    if not isinstance(half_width, Mapping):
        check_positive("half_width, if not a mapping from variables,", half_width)
        return
    if not half_width:
        raise ValueError("half_width names no variable. Give a width for at least one.")
    for name, widths in half_width.items():
        for width in np.ravel(widths).tolist():
            check_positive(f"half_width[{name!r}]", width)


def half_widths(half_width: HalfWidth | None, labels: np.ndarray) -> np.ndarray:
    """Return one for each flat label; infinite where none was asked for."""
    if not isinstance(half_width, Mapping):
        return np.full(len(labels), np.inf if half_width is None else half_width)
    wanted, labels = np.full(len(labels), np.inf), labels.astype(str)
    for name in sorted(half_width, key=lambda name: name in labels):  # a label beats its variable
        places = places_of(name, labels)
        widths = np.ravel(half_width[name])
        if not places.size:
            raise KeyError(f"half_width names {name!r}. Choose from: {listing(labels, 20)}.")
        if len(widths) not in (1, len(places)):
            raise ValueError(
                f"half_width gives {len(widths)} values for {name}, which has {len(places)}."
            )
        wanted[places] = widths
    return wanted
