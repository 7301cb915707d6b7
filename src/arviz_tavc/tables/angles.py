"""Angles, whose mean is a direction."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.inputs.draws import Draws, with_values


def straightened(draws: Draws, names: Sequence[str]) -> Draws:
    """Replace each angle by a series whose mean has the error of its circular mean."""
    if unknown := set(names) - set(draws.dataset.data_vars):
        raise KeyError(
            f"circ_var_names has {listing(unknown)}. Choose from: {listing(draws.dataset, 30)}."
        )
    series = {}
    for name in names:
        turn: Any = np.exp(1j * draws.dataset[name])
        series[name] = (turn / turn.mean(draws.sample_dims)).imag
    return with_values(draws, draws.dataset.assign(series))
