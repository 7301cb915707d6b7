"""The multivariate ESS that a given precision takes."""

from arviz_tavc._messages import check_count, check_positive, check_probability
from arviz_tavc.results.precision import required_ess


def min_ess(p: int, prob: float = 0.95, eps: float = 0.05) -> int:
    """Return the multivariate ESS that a given precision takes, for any sampler.

    Parameters
    ----------
    p : int
        The number of parameters.
    prob : float
        The confidence level of the region.
    eps : float
        The region's size relative to the posterior's: its volume to the power ``1 / p``, over
        the determinant of the posterior covariance to the power ``1 / (2 p)``.

    Examples
    --------
    >>> min_ess(10)
    8831
    """
    check_count("p", p)
    check_probability("prob", prob)
    check_positive("eps", eps)
    return required_ess(p, prob, eps)
