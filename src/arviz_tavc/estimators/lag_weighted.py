"""What the batch and window methods share: batch size, lugsail, one pass, and repair."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from arviz_tavc._batch_weights import (
    WINDOWS,
    Combination,
    Lugsail,
    Terms,
    Window,
    as_combination,
    weights_by_size,
)
from arviz_tavc.blocks.chains import Block, Chains, diagonal_sum, outer_sum
from arviz_tavc.estimators.base import Basis, Estimate, Options, at_least, is_positive_definite
from arviz_tavc.estimators.batch_size import Plan, choose_plans, rule_for
from arviz_tavc.estimators.quadratic import Quadratic, batch_means

NOT_DEFINITE_REPAIR = (
    "not positive definite; raised to the plain estimate wherever it fell below that"
)


@dataclass(frozen=True)
class LagWeighted:
    """A family of quadratic estimators, with its defaults."""

    build: Callable[[np.ndarray, Terms, Options], Quadratic]
    overlapping: bool
    window: str | None = None
    lugsail: Lugsail = None

    def joint(self, chains: Chains, basis: Basis, options: Options) -> Estimate:
        """Estimate the TAVC of the whitened draws, with one batch size for all of them."""
        options = self._with_defaults(options)
        ((size, lugsail),) = self._plans(chains, options, basis.rank, jointly=True)
        options = replace(options, batch_size=rule_for(options), lugsail=lugsail)

        value, dof = self._matrix(chains, size, options)
        value, details = basis.whitened(value), self._details(chains.lengths, size, options)
        if options != _plain(options) and not is_positive_definite(value):
            plain = basis.whitened(self._matrix(chains, size, _plain(options))[0])
            value, details["fallback"] = at_least(value, plain), NOT_DEFINITE_REPAIR
        return Estimate(value, dof, details)

    def marginal(self, chains: Chains, options: Options) -> Estimate:
        """Estimate the TAVC of each column, with a batch size for each."""
        options = self._with_defaults(options)
        plans = self._plans(chains, options, rank=1, jointly=False)
        value, dof = self._diagonal(chains, plans, options)
        failed = np.flatnonzero(value <= 0)
        if options == _plain(options) or not failed.size:
            return Estimate(value, dof)
        plain = [Plan(plans[column].size, None) for column in failed]
        value[failed], _ = self._diagonal(chains.select(failed), plain, _plain(options))
        return Estimate(value, dof, {"fallback": NOT_DEFINITE_REPAIR})

    def _matrix(self, chains: Chains, size: int, options: Options) -> tuple[np.ndarray, float]:
        """Return the estimate for the draws as they are given, and its degrees of freedom."""
        terms = weights_by_size(_combination(chains.lengths, size, options), size)
        # Whole batches need only the means of `step` draws, which are faster to standardise.
        step = math.gcd(*terms) if self.build is batch_means else 1
        if step > 1:
            chains, terms = chains.averaged(step), {b // step: w for b, w in terms.items()}
        share, overlap, dof = self.build(chains.lengths, terms, options)
        return step * chains.total(lambda block: share(block, outer_sum), overlap), dof

    def _diagonal(
        self, chains: Chains, plans: list[Plan], options: Options
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's estimate and degrees of freedom, under its own plan, in one pass."""
        distinct: dict[Plan, int] = {}
        group = np.array([distinct.setdefault(plan, len(distinct)) for plan in plans])
        quadratics = [self._planned(chains.lengths, plan, options) for plan in distinct]
        members = [np.flatnonzero(group == i) for i in range(len(distinct))]

        def shares(block: Block) -> np.ndarray:
            out = np.empty(len(group))
            for quadratic, columns in zip(quadratics, members, strict=True):
                part = block._replace(values=block.values.take(columns, axis=-1))
                out[columns] = quadratic.share(part, diagonal_sum)
            return out

        value = chains.total(shares, max(quadratic.overlap for quadratic in quadratics))
        return value, np.array([quadratic.dof for quadratic in quadratics])[group]

    def _plans(self, chains: Chains, options: Options, rank: int, jointly: bool) -> list[Plan]:
        unspaced = replace(options, spacing=None)

        def dof(plan: Plan) -> float:
            return self._planned(chains.lengths, plan, unspaced).dof

        return choose_plans(
            chains, options, _window(options), self.overlapping, dof, rank=rank, jointly=jointly
        )

    def _with_defaults(self, options: Options) -> Options:
        lugsail = self.lugsail if options.lugsail is None else options.lugsail
        return replace(options, window=options.window or self.window, lugsail=lugsail)

    def _planned(self, lengths: np.ndarray, plan: Plan, options: Options) -> Quadratic:
        options = replace(options, lugsail=plan.lugsail)
        terms = weights_by_size(_combination(lengths, plan.size, options), plan.size)
        return self.build(lengths, terms, options)

    def _details(self, lengths: np.ndarray, size: int, options: Options) -> dict[str, Any]:
        """Return the settings that become attributes of the result."""
        rule = options.batch_size if isinstance(options.batch_size, str) else "given"
        details: dict[str, Any] = {"batch_size": size, "batch_size_rule": rule}
        if options.window is not None:
            details["window"] = options.window
        if options.lugsail is not None:
            combination = _combination(lengths, size, options)
            details["lugsail_weights"] = np.array(combination.weights)
            details["lugsail_ratios"] = np.array(combination.ratios)
        return details


def _window(options: Options) -> Window:
    return WINDOWS[options.window or "bartlett"]  # batch means weight the lags as Bartlett does


def _combination(lengths: np.ndarray, size: int, options: Options) -> Combination:
    order = _window(options).order
    return as_combination(options.lugsail, order=order, batches_per_chain=lengths.mean() / size)


def _plain(options: Options) -> Options:
    """Return the options for the member of the same family that cannot be negative."""
    return replace(options, lugsail=None, window=options.window and "bartlett")
