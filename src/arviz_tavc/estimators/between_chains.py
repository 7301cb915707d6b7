"""The spread between the chains' means, which no lag or batch inside a chain can show.

`chain_means` is (chain, param), and centred on the mean of all draws.
"""

import numpy as np
from scipy import special

from arviz_tavc.blocks.chains import Block, Chains, sums_by_chain

# The largest singular value of an r by n matrix of standard normals exceeds sqrt(r) + sqrt(n) + t
# with probability at most exp(-t² / 2) (Davidson and Szarek 2001). This t makes that 1%.
_SINGULAR_VALUE_MARGIN = 3


def chain_scores(chain_means: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return each mean times the root of its length. If the chains mix, these vary as the TAVC."""
    return chain_means * np.sqrt(lengths)[:, None]


def between_variance(chain_means: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the part of each column's variance that lies between the chains."""
    return (chain_scores(chain_means, lengths) ** 2).sum(axis=0) / lengths.sum()


def frozen_tavc(chain_means: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the TAVC that each column would have if every chain stood still at its own mean."""
    return lengths @ chain_scores(chain_means, lengths) ** 2 / lengths.sum()


def finite_run_variance(chain_means: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, float]:
    """Return N times the variance of each column's grand mean, and its degrees of freedom.

    It needs independent chains, but no model of their autocorrelation. It is the cluster-robust
    variance with the correction of Bell and McCaffrey (2002), and for equal lengths the
    between-chain variance B of Gelman and Rubin (1992).
    """
    shares = lengths / lengths.sum()
    variance = (shares / (1 - shares)) @ chain_scores(chain_means, lengths) ** 2
    # Satterthwaite's count if no chain moves, the worst case. It is chains - 1 for equal lengths.
    dof = (shares**2).sum() ** 2 / (shares**4).sum() - 1
    return variance, max(float(dof), 1)


def common_trend_p_value(chains: Chains) -> np.ndarray:
    """Test, for each column, that the chains' linear trends are centred on zero.

    For independent chains in equilibrium they are, whatever the autocorrelation, so this is a
    one-sample t test. Chains that still drift together fail it, and so do copies of one chain.
    """

    def trend(block: Block) -> np.ndarray:
        from_middle = block.start + np.arange(block.size) - (block.length - 1) / 2
        return from_middle @ block.owned

    trends = sums_by_chain(chains, trend)
    error = trends.std(axis=0, ddof=1) / np.sqrt(len(trends))
    # The floor is for chains that never move, whose trends are rounding errors.
    score = abs(trends.mean(axis=0)) / np.maximum(error, 1e-9)
    return 2 * special.stdtr(len(trends) - 1, -score)


def chance_limit(rank: int, n_vectors: float) -> float:
    """Return a value that the largest eigenvalue of a white Wishart matrix rarely exceeds.

    The bound is doubled, because callers compare with a noise level that is itself estimated.
    """
    return float(2 * (np.sqrt(rank) + np.sqrt(n_vectors) + _SINGULAR_VALUE_MARGIN) ** 2)
