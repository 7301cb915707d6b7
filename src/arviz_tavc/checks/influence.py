"""The verdict on a function of the draws, from the influence that each block has on it."""

import math

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.checks.finding import Finding
from arviz_tavc.checks.verdict import Diagnosis
from arviz_tavc.inputs.labels import Layout

_OF_VARIANCES = ("heavy_tails", "wild_draw", "rare")
_FEW_BLOCKS, _THEIR_SHARE = 0.025, 0.35  # normal influences give that many a share of 0.19


def judge(run: Diagnosis, layout: Layout, series: np.ndarray, unanimous: np.ndarray) -> Diagnosis:
    """Heavy tails of the draws count only if the function feels them, as a rank would not."""
    finite = np.isfinite(series).all(axis=0)
    size = abs(series[:, finite])
    squares = np.sort((size / np.maximum(size.max(axis=0), np.finfo(float).tiny)) ** 2, axis=0)
    top = squares[-math.ceil(_FEW_BLOCKS * len(squares)) :].sum(axis=0)
    feels_tails = (top > _THEIR_SHARE * squares.sum(axis=0)).any()
    diagnosis = Diagnosis(
        tuple(x for x in run.findings if feels_tails or x.kind not in _OF_VARIANCES)
    )
    if not finite.all():
        names = layout.labels[~finite].tolist()
        message = (
            f"The function gives NaN or infinity for {listing(names)}, on the draws or on half of "
            "them, so there is no error to give. It may rest on very few draws."
        )
        diagnosis = diagnosis.plus(Finding("not_finite", "unreliable", names, message))
    if unanimous.any():
        names = layout.labels[unanimous].tolist()
        message = (
            f"All draws agree on {listing(names)}. If it is a probability, there is only a bound: "
            "it is within about 3 / ESS of that value (95%), and the error shown is half that."
        )
        diagnosis = diagnosis.plus(Finding("unanimous", "unreliable", names, message, passing=True))
    return diagnosis
