"""Parts of a run: its first draws, its later draws, some of its columns."""

from copy import copy
from dataclasses import replace
from itertools import compress

import numpy as np

from arviz_tavc.draws.reader import LEAST_DRAWS, Draws
from arviz_tavc.draws.source import Part


def before(draws: Draws, stop: int) -> Draws:
    """The first `stop` draws of each chain."""
    whole = draws.source
    lengths = np.minimum(whole.lengths, stop)
    source = type(whole)(whole.parts, lengths, whole.progressbar)
    return replace(draws, source=source, origin=draws.origin.between(0, stop))


def after(draws: Draws, start: int) -> Draws:
    """The draws from `start` on, in the chains that have enough of them."""
    if not start:
        return draws
    whole = draws.source
    alive = whole.lengths >= start + LEAST_DRAWS
    chains = slice(None) if alive.all() else np.flatnonzero(alive)
    parts = [Part(array[chains, start:], columns) for array, columns in whole.parts]
    source = type(whole)(parts, whole.lengths[alive] - start, whole.progressbar)
    origin = draws.origin.between(start, np.inf)
    origin = origin._replace(sampler=list(compress(origin.sampler, alive)))
    return replace(draws, source=source, origin=origin, chains=draws.chains[alive])


def only(draws: Draws, wanted: np.ndarray) -> Draws:
    """The columns under a mask, with their flat labels. They no longer form whole variables."""
    layout = copy(draws.layout)
    layout.labels, layout.n_params = draws.layout.labels[wanted], int(wanted.sum())
    return replace(draws, layout=layout, source=draws.source.select(np.flatnonzero(wanted)))
