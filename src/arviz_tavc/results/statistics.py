"""Each parameter's mean, sd, quantiles and intervals, with their errors."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_tavc.blocks.source import Source, map_column_chunks
from arviz_tavc.blocks.thinning import pooled
from arviz_tavc.checks import far_quantile
from arviz_tavc.checks.verdict import Diagnosis
from arviz_tavc.estimators import quantiles
from arviz_tavc.estimators.base import Options
from arviz_tavc.estimators.bootstrap import Largest, simulate_largest, unit_batches
from arviz_tavc.inputs.draws import Draws
from arviz_tavc.results.columns import Columns, judge_columns, side_by_side
from arviz_tavc.results.slab import Slab
from arviz_tavc.results.statistic import MEAN, SD, Statistic
from arviz_tavc.results.unanimous import with_bounds

_KNOTS = np.linspace(0, 6, 25)  # standard errors, at which a quantile's interval is kept


class Estimates(NamedTuple):
    """The arrays are (statistic, param)."""

    value: np.ndarray
    mcse: np.ndarray
    ess: np.ndarray
    dof: np.ndarray
    columns: Columns  # for the checks: the worst over the statistics
    largest: Largest
    bands: dict[int, np.ndarray]  # by statistic, a quantile's (knot, side, param) intervals

    def interval(self, row: int, risk: float) -> np.ndarray:
        """Return a statistic's (side, param) interval. A quantile's runs between two others."""
        reach = -special.stdtrit(np.nan_to_num(self.dof[row], nan=np.inf), risk / 2)
        if row not in self.bands:
            return self.value[row] + np.stack([-reach, reach]) * self.mcse[row]
        place = np.interp(reach, _KNOTS, np.arange(len(_KNOTS))) / (len(_KNOTS) - 1)
        return np.stack(
            [
                quantiles.quantile(sign * self.bands[row][:, side], place) * sign
                for side, sign in enumerate((-1, 1))
            ]
        )


def estimate_statistics(
    draws: Draws, options: Options, statistics: Sequence[Statistic], jointly: bool = False
) -> Estimates:
    """`jointly` adds what intervals need."""
    on_chunk = partial(
        estimate_slab,
        options=options,
        ensemble=draws.ensemble,
        statistics=statistics,
        jointly=jointly,
    )
    return joined(map_column_chunks(draws.source, on_chunk), draws, statistics)


def joined(parts: Sequence[Estimates], draws: Draws, statistics: Sequence[Statistic]) -> Estimates:
    value, mcse, ess, dof = map(np.hstack, zip(*(part[:4] for part in parts), strict=True))
    columns = with_bounds(side_by_side([part.columns for part in parts]), draws)
    if MEAN in statistics:
        row = statistics.index(MEAN)
        mcse[row] = np.where(columns.unanimous, columns.mcse, mcse[row])
    bands = {row: np.dstack([part.bands[row] for part in parts]) for row in parts[0].bands}
    largest = reduce(Largest.plus, (part.largest for part in parts))
    return Estimates(value, mcse, ess, dof, columns, largest, bands)


def judge_statistics(
    found: Estimates, draws: Draws, statistics: Sequence[Statistic], asked: bool = False
) -> Diagnosis:
    needs_variance = MEAN in statistics or SD in statistics
    diagnosis = judge_columns(found.columns, draws, needs_variance, asked and MEAN in statistics)
    if diagnosis.is_unmixed:  # that is why few draws count, and no other quantile would do better
        return diagnosis
    beyond = [
        min(x.prob, 1 - x.prob) if x.kind == "quantile" else (1 - x.prob) / 2 or 0.5
        for x in statistics
    ]
    return diagnosis.plus(*far_quantile.check(draws.layout, np.array(beyond), found.ess))


def estimate_slab(
    slab: Source, options: Options, ensemble: bool, statistics: Sequence[Statistic], jointly: bool
) -> Estimates:
    own = Slab(slab, options, ensemble)
    series = [own.series(statistic) for statistic in statistics]
    means = [own.mean_of(values) for values in series]
    figures = [own.figures(*pair) for pair in zip(statistics, means, strict=True)]
    value, error = np.array(figures).swapaxes(0, 1)
    ess, dof = (np.array([getattr(x, name) for x in means]) for name in ("ess", "dof"))
    stats, largest, bands = own.stats, Largest(), {}
    if_constant = np.array([[statistic != SD] for statistic in statistics]) * stats.mean
    for row, statistic in enumerate(statistics if jointly else ()):
        largest = largest.plus(simulate_largest(unit_batches(pooled(series[row], slab.lengths))))
        if statistic.kind == "quantile":
            step = np.nan_to_num(quantiles.score_error(statistic.prob, ess[row]))
            band = quantiles.around(own.ordered, statistic.prob, _KNOTS[:, None] * step)
            bands[row] = band.swapaxes(0, 1)
    mcse = np.where(stats.usable, error, np.nan)
    return Estimates(
        np.where(stats.usable, value, if_constant),
        mcse,
        ess,
        dof,
        own.worst_of(means, statistics[0] == MEAN),
        largest,
        bands,
    )
