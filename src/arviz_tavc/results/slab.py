"""The statistics of some columns, each as the mean of a series derived from their draws."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from arviz_tavc.analysis.column_stats import column_stats
from arviz_tavc.blocks.source import Source, loaded
from arviz_tavc.blocks.thinning import pooled
from arviz_tavc.estimators import quantiles
from arviz_tavc.estimators.base import Options
from arviz_tavc.results.columns import Columns, estimate_means, variance_and_screen
from arviz_tavc.results.statistic import MEAN, SD, Statistic


class Slab:
    """Some columns in memory.

    Quantiles come from the values as they are: centred on a mean that one wild draw has carried
    off, the others would round to one value.
    """

    def __init__(self, source: Source, options: Options, ensemble: bool) -> None:
        self.lengths, self.options, self.ensemble = source.lengths, options, ensemble
        self.stats = stats = column_stats(source)
        self.values = np.where(stats.usable, loaded(source), 0)
        self.pooled = pooled(self.values, self.lengths)
        with np.errstate(invalid="ignore", over="ignore"):
            self.standard = (self.values - np.where(stats.usable, stats.mean, 0)) / stats.scale
        self._placement: dict[float, np.ndarray] = {}

    @cached_property
    def ordered(self) -> np.ndarray:
        return np.sort(np.ascontiguousarray(self.pooled.T), axis=1).T

    def prob_of(self, statistic: Statistic) -> np.ndarray:
        """The share of the draws below a quantile or an end, for each column."""
        if statistic.kind == "quantile":
            return np.full(self.values.shape[2], statistic.prob)
        start, span = quantiles.shortest_start(self.ordered, statistic.prob)
        return (start + span * (statistic.kind == "upper")) / (len(self.ordered) - 1)

    def series(self, statistic: Statistic) -> np.ndarray:
        """The values whose mean has the statistic's error, up to a factor."""
        if statistic in (MEAN, SD):
            return self.standard if statistic == MEAN else self.standard**2
        cut = quantiles.quantile(self.ordered, self._inner(statistic))
        below = np.where(cut < self.ordered[-1], cut, np.nextafter(cut, -np.inf))  # ties at the top
        return (self.values <= below).astype(float)

    def _inner(self, statistic: Statistic) -> np.ndarray:
        """An end of the HDI may be the outermost draw, which says nothing of the mixing."""
        margin = 0 if statistic.kind == "quantile" else (1 - statistic.prob) / 10
        return self.prob_of(statistic).clip(margin, 1 - margin)

    def mean_of(self, series: np.ndarray) -> Columns:
        found = estimate_means(Source.of(series, self.lengths), self.options, self.ensemble)
        # A two-valued, balanced parameter has constant squares: no error, at the ESS of its mean.
        if (flat := self.stats.usable & ~found.usable).any():
            found = self.mean_of(np.where(flat, self.standard, series))
            return found._replace(mcse=np.where(flat, 0, found.mcse))
        return found

    def figures(self, statistic: Statistic, mean: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistic and its error, in the user's units. Both hold for usable columns."""
        scale = self.stats.scale
        if statistic == MEAN:
            return self.stats.mean, mean.mcse * scale
        if statistic == SD:
            sd, n_draws = pooled(self.standard, self.lengths).std(axis=0), len(self.pooled)
            error = mean.mcse / np.where(sd > 0, 2 * sd, 1)
            return sd * np.sqrt(n_draws / (n_draws - 1)) * scale, error * scale
        prob, ess = self.prob_of(statistic), np.nan_to_num(mean.ess, nan=np.inf)
        value = quantiles.quantile(self.ordered, prob)
        if statistic.kind != "quantile":  # an end is one of the draws, to the last bit
            places = np.rint(prob * (len(self.ordered) - 1)).astype(int)
            value = self.ordered[places, np.arange(len(prob))]
        if self.options.method != "auto" and statistic.kind == "quantile":
            return value, quantiles.published_error(self.ordered, prob, np.nan_to_num(mean.mcse))
        error = quantiles.quantile_error(
            self.ordered, self._inner(statistic), np.minimum(ess, 1e15)
        )
        error *= quantiles.for_normal_use(mean.dof)
        if statistic.kind == "quantile":
            return value, error
        if statistic.prob not in self._placement:
            self._placement[statistic.prob] = quantiles.placement_error(
                self.pooled, self.ordered, statistic.prob
            )
        error = np.hypot(error, self._placement[statistic.prob][int(statistic.kind == "upper")])
        return value, quantiles.in_whole_steps(error, value, self.ordered)

    def worst_of(self, means: Sequence[Columns], has_mean: bool) -> Columns:
        """Sum up for the checks. The mean's series, which comes first, tells best who is stuck."""
        mixing = means[:1] if has_mean else means
        stats, screen = self.stats, means[0].screen
        if stats.usable.any():  # the checks look at the draws, not at a derived series
            usable = Source.of(self.standard, self.lengths).select(np.flatnonzero(stats.usable))
            screen = variance_and_screen(usable, stats)[1]
        slowest = np.nan_to_num([x.ess for x in means], nan=np.inf).argmin(axis=0)[None]
        ess, dof = (
            np.take_along_axis(np.array([getattr(x, name) for x in means]), slowest, 0)[0]
            for name in ("ess", "dof")
        )
        return means[0]._replace(
            ess=ess,
            dof=dof,
            mean=stats.mean,
            finite=stats.finite,
            usable=stats.usable,
            stuck=np.any([x.stuck for x in mixing], axis=0),
            disagreeing=np.any([x.disagreeing for x in mixing], axis=0),
            screen=screen,
            repairs=np.concatenate([x.repairs for x in means]),
        )
