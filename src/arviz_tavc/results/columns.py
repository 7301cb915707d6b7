"""Estimates for each parameter on its own, a slab of columns at a time."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_tavc.analysis.column_stats import ColumnStats, column_stats, ensemble_mean, standardise
from arviz_tavc.blocks.chains import Chains, diagonal_sum
from arviz_tavc.blocks.source import Source, column_chunks, map_column_chunks
from arviz_tavc.checks import disagreement, stuck
from arviz_tavc.checks.evidence import Close, Evidence, Screen
from arviz_tavc.checks.screen import take_screen
from arviz_tavc.checks.verdict import Diagnosis, judge
from arviz_tavc.estimators.base import Options
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.estimators.split_chains import total_with_split_means
from arviz_tavc.inputs.draws import Draws
from arviz_tavc.results.figures import FLOOR_REPAIR, STUCK_REPAIR

_LAZY_SLAB = 4096  # each slab reads a file again, so they are few and wide


class Columns(NamedTuple):
    """One entry a parameter. The figures are NaN where it is constant or not finite."""

    ess: np.ndarray
    mcse: np.ndarray
    dof: np.ndarray
    mean: np.ndarray
    finite: np.ndarray
    usable: np.ndarray
    stuck: np.ndarray
    disagreeing: np.ndarray
    unanimous: np.ndarray  # a flag that never changed, once `with_bounds` has given it an error
    screen: np.ndarray  # (usable, field of `Screen`)
    repairs: np.ndarray  # a message for each kind of repair, not for each parameter

    def of(self, chosen: np.ndarray) -> "Columns":
        """The figures of the parameters under a mask."""
        *each, screen, repairs = self
        return Columns._make([*(x[chosen] for x in each), screen[chosen[self.usable]], repairs])


def estimate_columns(draws: Draws, options: Options) -> Columns:
    """Return the ESS and MCSE of each parameter's mean. Draws out of memory are read in blocks."""
    source = draws.source
    estimate = partial(estimate_means, options=options, ensemble=draws.ensemble)
    if source.in_memory:
        return side_by_side(map_column_chunks(source, estimate, least_width=64))
    return side_by_side(
        [estimate(source.select(slab)) for slab in column_chunks(source, _LAZY_SLAB)]
    )


def side_by_side(parts: Sequence[Columns]) -> Columns:
    return Columns(*map(np.concatenate, zip(*parts, strict=True)))


def estimate_means(source: Source, options: Options, ensemble: bool) -> Columns:
    """Return the ESS and MCSE of each column's mean."""
    stats, n_draws = column_stats(source), source.n_draws
    usable = stats.usable
    ess, mcse, dof = np.full((3, source.n_params), np.nan)
    is_stuck, disagreeing, unanimous = np.zeros((3, source.n_params), bool)
    repairs: list[str] = []
    screen = np.empty((0, len(Screen._fields)))
    if usable.any():
        chains = standardise(source, stats)
        variance, screen = variance_and_screen(chains, stats)
        if ensemble:
            mean = estimate_means(ensemble_mean(source, stats), options, ensemble=False)
            value, repairs = n_draws * np.nan_to_num(mean.mcse) ** 2, list(mean.repairs)
            dof[usable] = mean.dof
        else:
            value, dof[usable], details = estimator_for(options).marginal(chains, options)
            repairs = [details["fallback"]] if "fallback" in details else []
        least = stuck.in_columns(chains, stats)
        time = np.maximum(value / variance, np.maximum(least, 1 / n_draws))
        repairs += [STUCK_REPAIR] * bool((least > 0)[value < least * variance].any())
        repairs += [FLOOR_REPAIR] * bool((time == 1 / n_draws).any())
        ess[usable] = n_draws / time
        mcse[usable] = np.sqrt(time * variance / n_draws) * stats.scale[usable]
        is_stuck[usable] = least > 0
        disagreeing[usable] = disagreement.in_columns(chains, stats.chain_means, variance)
    return Columns(
        ess,
        mcse,
        dof,
        stats.mean,
        stats.finite,
        usable,
        is_stuck,
        disagreeing,
        unanimous,
        screen,
        np.array(repairs, str),
    )


def variance_and_screen(chains: Chains, stats: ColumnStats) -> tuple[np.ndarray, np.ndarray]:
    squares, profile = total_with_split_means(chains, lambda b: diagonal_sum(b.values, b.values))
    variance = squares / (chains.n_draws - 1)
    return variance, np.column_stack(take_screen(stats, variance, profile))


def evidence_of(
    columns: Columns, draws: Draws, needs_variance: bool = True, asks_probability: bool = False
) -> Evidence:
    apart, close = np.flatnonzero(columns.disagreeing), None
    if columns.usable.any():
        reach, unevenness, is_probability = columns.screen.T
        screen = Screen(reach, unevenness, is_probability > 0)
        close = Close(draws.source.select(np.flatnonzero(columns.usable)), screen)
    return Evidence(
        lambda: draws.layout.labels,
        columns.finite,
        columns.usable,
        stuck=np.flatnonzero(columns.stuck),
        disagreeing=apart[np.argsort(columns.ess[apart])],
        ess=columns.ess,
        close=close,
        metadata=draws.metadata,
        needs_variance=needs_variance,
        unanimous=np.flatnonzero(columns.unanimous),
        asks_probability=asks_probability and (draws.source.kinds[columns.unanimous] == "b").any(),
    )


def judge_columns(
    columns: Columns, draws: Draws, needs_variance: bool = True, asks_probability: bool = False
) -> Diagnosis:
    return judge(evidence_of(columns, draws, needs_variance, asks_probability))
