"""Chains whose means differ by more than their own noise explains."""

from collections.abc import Iterator

import numpy as np

from arviz_tavc._messages import listing
from arviz_tavc.analysis.covariance import Moments
from arviz_tavc.blocks.chains import Chains, diagonal_sum
from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding
from arviz_tavc.estimators.base import Options
from arviz_tavc.estimators.between_chains import between_variance, chain_scores, chance_limit
from arviz_tavc.estimators.quadratic import batch_means


def check(run: Evidence) -> Iterator[Finding]:
    apart = run.disagreeing[~np.isin(run.disagreeing, run.stuck)]
    # In a joint estimate, one frozen direction distorts the others.
    if apart.size and not (run.joint and run.stuck.size):
        names = run.names(apart)
        message = (
            f"The chains disagree, most in {listing(names)}: they may sit in different modes, and "
            "the means cannot be trusted. Look at the trace; order the modes, or reparametrise."
        )
        yield Finding("disagree", "unreliable", names, message, passing=True)


def in_columns(
    chains: Chains, chain_means: np.ndarray, variance: np.ndarray | float, searched: int = 4
) -> np.ndarray:
    """Tell for each column. One that is the worst of `searched` differs more by chance alone."""
    n_chains, between = len(chains.lengths), between_variance(chain_means, chains.lengths)
    share = between / variance
    apart = share > 0.9
    if n_chains == 1:
        return apart
    chance = chance_limit(searched, n_chains - 1) / chains.n_draws
    suspects = np.flatnonzero(~apart & (share > max(0.01, chance)))
    # In a short chain, centring on its own mean hides most of the noise.
    if suspects.size and chains.lengths.min() >= 100:
        means = chain_means[:, None, suspects]
        within = chains.select(suspects).map(lambda b: b.values - means[b.chains], len(suspects))
        size = min(int(chains.lengths.min()) // 8, 4096)
        add_up, overlap, _ = batch_means(chains.lengths, {size: 1}, Options())
        noise = within.total(lambda block: add_up(block, diagonal_sum), overlap)
        apart[suspects] = between[suspects] > chance * noise
    return apart


def in_directions(chains: Chains, moments: Moments) -> np.ndarray | None:
    """Return the whitened direction in which the chains differ most, if they disagree in it."""
    basis = moments.basis
    if len(chains.lengths) == 1 or chains.n_draws < 4 * basis.rank:
        return None
    means = moments.stats.chain_means @ basis.whiten
    widest = np.linalg.svd(chain_scores(means, chains.lengths), full_matrices=False)[2][:1].T
    along = chains.project(basis.whiten @ widest)
    return widest[:, 0] if in_columns(along, means @ widest, 1.0, basis.rank)[0] else None
