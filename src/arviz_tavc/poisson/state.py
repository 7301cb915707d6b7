"""The Markov state, where it is more than the parameters whose error is wanted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from arviz_tavc.inputs.draws import Draws, read_draws
from arviz_tavc.inputs.input_warnings import only_chains
from arviz_tavc.inputs.selection import Selection


def state_selection(
    selection: Selection, state_names: str | Sequence[str] | None
) -> Selection | None:
    """Select the same draws of the state's variables, untransformed; None for the same values."""
    if state_names is None and selection.transform is None:
        return None
    dims = selection.sample_dims or ("chain", "draw")
    dims = [dims] if isinstance(dims, str) else dims
    coords = {dim: labels for dim, labels in (selection.coords or {}).items() if dim in dims}
    return replace(
        selection, transform=None, var_names=state_names, filter_vars=None, coords=coords
    )


def read_state(
    data: Any, selection: Selection, state_names: str | Sequence[str] | None, observable: Draws
) -> Draws:
    if selection.ensemble and state_names is not None:
        raise ValueError(
            "With ensemble=True the state is the walkers' mean; leave out state_names."
        )
    own = state_selection(selection, state_names)
    if own is None or selection.ensemble:
        return observable
    state = read_draws(data, own, keep_copies=True)
    if observable.metadata.copies and len(state.chains) > observable.chains.max():
        state = replace(state, source=only_chains(state.source, observable.chains))
    lengths, wanted = state.source.lengths, observable.source.lengths
    if not np.array_equal(lengths, wanted):
        raise ValueError(
            f"The observable has {wanted.sum():,} draws in {len(wanted)} chains, and the state "
            f"{lengths.sum():,} in {len(lengths)}. transform must give one value for each draw; "
            "thin or cut the draws first, or with coords."
        )
    return state
