"""The TAVC from the independent tours between a chain's regenerations."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from arviz_tavc._keywords import SelectionKeywords, shows_keywords
from arviz_tavc.analysis.covariance import MAX_PARAMS
from arviz_tavc.analysis.pipeline import analyse_estimate, subspace_of
from arviz_tavc.blocks.chains import Block, Chains, outer_sum
from arviz_tavc.bounds._marks import find_marks
from arviz_tavc.bounds._reading import read_chains
from arviz_tavc.checks.verdict import Finding, diagnosis_of, with_findings
from arviz_tavc.estimators.base import Estimate
from arviz_tavc.results.matrix import tavc_result

FEW_TOURS = 30


@shows_keywords
def regenerative_tavc(
    data: Any,
    marks: Any = None,
    *,
    atom: Any = None,
    max_params: int = MAX_PARAMS,
    **kwargs: Unpack[SelectionKeywords],
) -> xr.Dataset:
    """Estimate the time-average covariance matrix from the tours between regenerations.

    It needs no batch size and no model of the autocorrelation. Like :func:`arviz_tavc.tavc`, it
    is an estimate and no guarantee.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, dict or array
        The draws.
    marks : array_like or DataArray, optional
        Shaped (chain, draw), and true at each draw that begins a tour. By default
        ``sample_stats["regeneration"]``, which :func:`arviz_tavc.samplers.independence` fills.
    atom : number, array_like, dict or callable, optional
        In place of `marks`, a state after which the chain always moves in the same way: a value
        that every variable equals, a dict of values by variable, or a function of the draws that
        is true on a visit. It refers to the draws before `transform` and `var_names`.
    max_params, **kwargs
        The limit on parameters and the selection keywords, as in :func:`arviz_tavc.tavc`.

    Returns
    -------
    Dataset
        As from :func:`arviz_tavc.tavc`, with the attribute ``n_tours``.

    Examples
    --------
    >>> import arviz_tavc as azt
    >>> chain = azt.theory.FiniteChain([[0.7, 0.3], [0.8, 0.2]])
    >>> result = azt.bounds.regenerative_tavc(chain.simulate(100_000, random_seed=1), atom=0)
    >>> round(result["tavc"].item(), 2), round(chain.tavc([0, 1]), 2)
    (0.16, 0.16)
    """
    draws = read_chains(data, kwargs)
    begins = find_marks(data, marks, atom, draws, kwargs)
    regenerations = int(begins[:, 1:].sum())
    if not regenerations:
        raise ValueError(
            "No chain regenerates after its first draw. Run longer, choose an atom that the chains "
            "visit often, or use tavc, which needs no regeneration."
        )
    begins[:, 0] = True
    tours = np.cumsum(begins).reshape(begins.shape)
    subspace = subspace_of(draws, max_params)
    moments, chains = subspace.kept, subspace.kept.chains
    estimate = (
        _estimate(chains.project(moments.basis.whiten), tours) if moments.basis.rank else None
    )
    result = tavc_result(
        analyse_estimate(
            "regenerative",
            subspace,
            estimate,
            draws.layout.labels,
            draws.metadata,
            draws.unselected,
        )
    )
    if regenerations < FEW_TOURS:
        message = (
            f"The chains regenerate only {regenerations} times, too few to estimate the error "
            "well. Choose an atom or a proposal that regenerates more often."
        )
        result = with_findings(
            result, Finding("few_tours", "unreliable", [], message, passing=True)
        )
    diagnosis_of(result).warn()
    return result.assign_attrs(n_tours=int(tours[-1, -1]))


def _estimate(chains: Chains, tours: np.ndarray) -> Estimate:
    count, rank = int(tours[-1, -1]), chains.n_params
    squares = _over_tours(chains, tours, lambda sums: outer_sum(sums, sums))
    value = squares / chains.n_draws * count / (count - 1)
    # A few long tours can carry the estimate. Match its squared error, which the tours' leverages
    # give, to that of a Wishart matrix: rank (rank + 1) / dof.
    inverse = np.linalg.pinv(squares, hermitian=True)
    spread = _over_tours(
        chains, tours, lambda sums: np.sum((sums @ inverse * sums).sum(axis=1) ** 2)
    )
    error = max(spread - rank / count, rank * (rank + 1) / (count - 1))
    return Estimate(value, min(rank * (rank + 1) / error, count - 1))


def _over_tours(chains: Chains, tours: np.ndarray, add_up: Callable[[np.ndarray], Any]) -> Any:
    """Total `add_up` over the (tour, param) sums of the draws; `tours` numbers each draw's tour."""

    def kernel(block: Block) -> tuple[Any, dict[int, np.ndarray]]:
        own = tours[block.chains, block.start : block.start + block.size]
        firsts = np.flatnonzero(np.diff(own.ravel(), prepend=0))
        sums = np.add.reduceat(block.owned.reshape(own.size, -1), firsts)
        numbers = own.ravel()[firsts]
        # A tour at the block's edge may go on in the next: keep its part until all are in.
        cut = np.isin(numbers, own[:, [0, -1]])
        return add_up(sums[~cut]), dict(zip(numbers[cut].tolist(), sums[cut], strict=True))

    whole, joined = chains.total(kernel)
    return whole + add_up(np.stack(list(joined.values())))
