"""Why our ESS of a parameter and ArviZ's bulk ESS are far apart."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from arviz_tavc.analysis.marginal import series_errors
from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import pooled, thinned, uniform_ranks
from arviz_tavc.checks.verdict import Diagnosis
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.draws import Draws
from arviz_tavc.tables.footer import count

_FACTOR = 2


def mismatch_lines(
    ours: np.ndarray, bulk: np.ndarray, draws: Draws, options: Options, diagnosis: Diagnosis
) -> Iterator[str]:
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.nan_to_num(abs(np.log(ours / bulk)), posinf=0)
    n_apart, column = int((gaps > np.log(_FACTOR)).sum()), int(gaps.argmax())
    if n_apart:
        others = f", and {n_apart - 1} more differ twofold" if n_apart > 1 else ""
        why = _cause(ours[column], bulk[column], column, draws, options, diagnosis)
        yield (
            f"For {draws.layout.labels[column]}, ess_tavc is {count(ours[column])} and ess_bulk "
            f"{count(bulk[column])}{others}: {why}."
        )


def _cause(
    ours: float, bulk: float, column: int, draws: Draws, options: Options, diagnosis: Diagnosis
) -> str:
    if draws.source.lengths.min() < 0.75 * draws.source.lengths.mean():
        return "ArviZ's diagnostics use only as many draws of each chain as the shortest has"
    if draws.ensemble:
        return "ArviZ takes the walkers to be independent"
    if diagnosis.mixing != "ok":
        return "where chains mix this badly, no ESS is precise"
    on_ranks = _ess_of_ranks(draws, column, options)
    if abs(np.log(on_ranks / bulk)) < abs(np.log(on_ranks / ours)):
        pace = "more slowly" if ours < bulk else "faster"
        return f"ess_bulk is that of ranks, and the far values, which move the mean, mix {pace}"
    if options.method != "auto" or options.loss is not None:
        return "the method that you chose weighs the autocorrelations differently"
    if ours < bulk:
        return "a faint, slow component lasts beyond the lag at which ArviZ stops summing"
    return "negative autocorrelations cancel error, and ArviZ caps that gain or stops before it"


def _ess_of_ranks(draws: Draws, column: int, options: Options) -> float:
    source = draws.source.select(np.array([column]))
    values, lengths = thinned(source, source.n_draws)
    scores = special.ndtri(uniform_ranks(pooled(values, lengths)))
    values[np.arange(values.shape[1]) < lengths[:, None]] = scores
    return float(series_errors(Source.of(values, lengths), options, ensemble=False).ess[0])
