"""Estimates for each parameter on its own, a slab of columns at a time."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_tavc.draws.profile import total_with_profile
from arviz_tavc.draws.reader import Draws
from arviz_tavc.draws.slabs import map_slabs, slabs
from arviz_tavc.draws.source import Source
from arviz_tavc.draws.survey import Survey, ensemble_mean, standardise, take_survey
from arviz_tavc.estimators.blocks import Chains, diagonal_sum
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.estimators.options import Options
from arviz_tavc.health import disagreement, stuck
from arviz_tavc.health.evidence import Close, Evidence, Screen
from arviz_tavc.health.screen import take_screen
from arviz_tavc.health.verdict import Health, judge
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
        return side_by_side(map_slabs(source, estimate, least_width=64))
    return side_by_side([estimate(source.select(slab)) for slab in slabs(source, _LAZY_SLAB)])


def side_by_side(parts: Sequence[Columns]) -> Columns:
    return Columns(*map(np.concatenate, zip(*parts, strict=True)))


def estimate_means(source: Source, options: Options, ensemble: bool) -> Columns:
    """Return the ESS and MCSE of each column's mean."""
    survey, n_draws = take_survey(source), source.n_draws
    usable = survey.usable
    ess, mcse, dof = np.full((3, source.n_params), np.nan)
    is_stuck, disagreeing, unanimous = np.zeros((3, source.n_params), bool)
    repairs: list[str] = []
    screen = np.empty((0, len(Screen._fields)))
    if usable.any():
        chains = standardise(source, survey)
        variance, screen = variance_and_screen(chains, survey)
        if ensemble:
            mean = estimate_means(ensemble_mean(source, survey), options, ensemble=False)
            value, repairs = n_draws * np.nan_to_num(mean.mcse) ** 2, list(mean.repairs)
            dof[usable] = mean.dof
        else:
            value, dof[usable], details = estimator_for(options).marginal(chains, options)
            repairs = [details["fallback"]] if "fallback" in details else []
        least = stuck.in_columns(chains, survey)
        time = np.maximum(value / variance, np.maximum(least, 1 / n_draws))
        repairs += [STUCK_REPAIR] * bool((least > 0)[value < least * variance].any())
        repairs += [FLOOR_REPAIR] * bool((time == 1 / n_draws).any())
        ess[usable] = n_draws / time
        mcse[usable] = np.sqrt(time * variance / n_draws) * survey.scale[usable]
        is_stuck[usable] = least > 0
        disagreeing[usable] = disagreement.in_columns(chains, survey.chain_means, variance)
    return Columns(
        ess,
        mcse,
        dof,
        survey.mean,
        survey.finite,
        usable,
        is_stuck,
        disagreeing,
        unanimous,
        screen,
        np.array(repairs, str),
    )


def variance_and_screen(chains: Chains, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    squares, profile = total_with_profile(chains, lambda b: diagonal_sum(b.values, b.values))
    variance = squares / (chains.n_draws - 1)
    return variance, np.column_stack(take_screen(survey, variance, profile))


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
        origin=draws.origin,
        needs_variance=needs_variance,
        unanimous=np.flatnonzero(columns.unanimous),
        asks_probability=asks_probability and (draws.source.kinds[columns.unanimous] == "b").any(),
    )


def judge_columns(
    columns: Columns, draws: Draws, needs_variance: bool = True, asks_probability: bool = False
) -> Health:
    return judge(evidence_of(columns, draws, needs_variance, asks_probability))
