"""A quantile with too few draws beyond it. Only calls that ask for one run this check."""

from collections.abc import Iterator

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.checks.finding import Finding
from arviz_tavc.inputs.labels import Layout, by_variable

_LEAST_BEYOND = 4  # effective draws


def check(layout: Layout, tail_shares: np.ndarray, ess: np.ndarray) -> Iterator[Finding]:
    """`ess` is (statistic, param), and `tail_shares` has the share beyond each statistic."""
    beyond = np.nan_to_num(tail_shares[:, None] * ess, nan=np.inf)
    beyond[tail_shares > 0.2] = np.inf  # such a run is simply too short
    if (few := np.flatnonzero(beyond.min(axis=0) < _LEAST_BEYOND)).size:
        share = tail_shares[beyond.min(axis=1).argmin()]
        names = listing(by_variable(layout.labels, few))
        message = (
            f"In effect only {beyond.min():.2g} draws of {names} "
            f"lie in the outer {100 * share:.3g}%, so the quantile there and its error are both "
            "guesses. Ask for one further in."
        )
        labels = layout.labels[few].tolist()
        yield Finding("far_quantile", "unreliable", labels, message, passing=True)
