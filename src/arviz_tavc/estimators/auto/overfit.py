"""What choosing the modes from the same draws does to their times, by perturbation theory.

The formulas are those of independent AR(1) modes, to first order in parameters / draws.
"""

import numpy as np

_SOFTENING = 2  # modes closer than their noise are not told apart
# First order pulls the times in too far, and finds too little of the other effects. One factor for
# both keeps 95% regions at 95% up to a few hundred parameters.
_HIGHER_ORDERS = 1.25


def unspread(times: np.ndarray, n_draws: int) -> tuple[np.ndarray, float]:
    """Return the factors that undo the spreading of increasing times by noise, and the leak.

    Noise pushes each pair of eigenvalues apart, and mixes their modes. The leak is the share by
    which the admixture of other modes raises a mode's true time, on average.
    """
    from scipy.optimize import isotonic_regression

    other, logs = _rho(times), np.log(times)
    own = other[:, None]
    noise = (1 - own**2) * (1 + other**2 - 2 * own * other) / (2 * n_draws * (1 - own * other))
    admixture = noise / ((other - own) ** 2 + _SOFTENING * noise)
    pull = ((admixture + admixture.T) * _gaps(logs)).sum(axis=1) / _HIGHER_ORDERS
    drawn_in = isotonic_regression(logs + pull).x  # level the modes that changed places
    # The remaining terms are even in the gap, and vanish unless the modes truly differ.
    gaps = _gaps(drawn_in)
    corrected = drawn_in + ((admixture - admixture.T) * gaps).sum(axis=1)
    leak = (admixture * (np.expm1(gaps) - gaps)).sum(axis=1).mean()
    return np.exp(corrected - logs), _HIGHER_ORDERS * float(leak)


def crowding(spans: np.ndarray, n_draws: int) -> tuple[np.ndarray, float]:
    """Return the factors that restore what the other modes regress out of each, and the tangle.

    The tangle is the summed variance of a mode's sample correlations with the others, on average.
    """
    rho = _rho(spans)
    overlap = 1 / (n_draws * (1 - np.outer(rho, rho)))
    np.fill_diagonal(overlap, 0)
    lost = overlap.sum(axis=1)
    return 1 + _HIGHER_ORDERS * lost, float(2 * lost.mean() - (len(rho) - 1) / n_draws)


def _rho(times: np.ndarray) -> np.ndarray:
    """The lag-1 autocorrelation of an AR(1) with these autocorrelation times."""
    return (times - 1) / (times + 1)


def _gaps(values: np.ndarray) -> np.ndarray:
    return values - values[:, None]
