"""How far a caution could bias the means, so that intervals can allow for it.

Chains that enter a tail seldom may have missed the rest of it. That missing mass would move every
mean towards its value in that tail. Symmetric tails that mix equally well cancel.
This is a rule of thumb, not a bound.
"""

import math

import numpy as np

from arviz_tavc.blocks.chains import Block, outer_sum
from arviz_tavc.checks.check_input import USUAL_MIN_ESS, CheckInput
from arviz_tavc.checks.thresholds import RankDiagnostics, is_neck
from arviz_tavc.estimators.ranks import TAIL_SHARE

# By chance, the chains may have missed the mass of this many effective draws: the rule of three,
# at 99%.
_MISSED_BY_CHANCE = -math.log(0.01)
# After a fault of the sampler they may have missed this many: a whole tail, at the usual threshold
# of its ESS. Half of that left mild funnels uncovered (benchmarks/real/borderline.py).
_MISSED_BY_SAMPLER = TAIL_SHARE * USUAL_MIN_ESS
# No more than this is allowed for. Beyond it the allowance would only repeat the noise of the ESS.
_MAX_MISSED_SHARE = 0.1
# Each divergence counts as one missing draw this many sds out, the mean of a normal's outer 5%.
_DIVERGENCE_DISTANCE = 2


def bias_allowance(
    run: CheckInput, ranked: RankDiagnostics, n_divergent: int, is_sampler_fault: bool
) -> np.ndarray:
    """Return the largest shift of each mean that the tails of any ranked parameter could cause."""
    allowance = _DIVERGENCE_DISTANCE * n_divergent / run.n_draws * run.columns.sd
    ranked = ranked.where(np.isfinite(ranked.tail_ess).all(axis=0))
    if not ranked.columns.size:
        return allowance
    usable = np.flatnonzero(run.columns.usable)
    places, (low, high) = np.searchsorted(usable, ranked.columns), ranked.cuts

    def sums_in_tails(block: Block) -> tuple[np.ndarray, np.ndarray]:
        values = block.values[..., places]
        masks = np.dstack([values <= low, values >= high, np.ones(values.shape[:2])])
        return outer_sum(masks, block.values), masks.sum(axis=(0, 1))

    sums, counts = run.draws.select(usable).total(sums_in_tails)
    means = sums / counts[:, None]
    offsets = (means[:-1] - means[-1]).reshape(2, len(places), -1)
    missed = (_MISSED_BY_SAMPLER if is_sampler_fault else _MISSED_BY_CHANCE) / ranked.tail_ess
    # The neck of a funnel may go on down to 0, however long the chains have stayed out of it.
    missed[0] = np.maximum(missed[0], is_neck(run, ranked) * ranked.mass_below)
    missed = missed.clip(max=_MAX_MISSED_SHARE)
    shifts = abs((missed[..., None] * offsets).sum(axis=0)).max(axis=0)
    allowance[usable] = np.maximum(allowance[usable], shifts)
    return allowance


def rounded_up(value: float) -> str:
    """Write a bound to one significant digit, or to two if the first is under 3."""
    scale = 10 ** math.ceil(-math.log10(value / 3)) if value else 1
    return np.format_float_positional(math.ceil(value * scale) / scale, 12, trim="-")
