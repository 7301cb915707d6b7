"""The spread between the chains' means, which no lag or batch inside a chain can show.

The means are (chain, param), and centred on the mean of all draws.
"""

import numpy as np


def chain_scores(chain_means: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Scale each mean by the root of its length. If the chains mix, these vary as the TAVC."""
    return chain_means * np.sqrt(lengths)[:, None]


def between_variance(chain_means: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the part of each column's variance that lies between the chains."""
    return (chain_scores(chain_means, lengths) ** 2).sum(axis=0) / lengths.sum()


def frozen_tavc(chain_means: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return each column's TAVC, were every chain to stand still at its own mean."""
    return lengths @ chain_scores(chain_means, lengths) ** 2 / lengths.sum()


def chance_limit(rank: int, n_vectors: float) -> float:
    """The far edge of a Wishart matrix's spectrum, doubled as the noise is itself estimated."""
    return float(2 * (np.sqrt(rank) + np.sqrt(n_vectors) + 3) ** 2)
