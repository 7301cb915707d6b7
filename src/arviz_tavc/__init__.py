"""Multivariate Monte Carlo error for PyMC and ArviZ."""

from arviz_tavc import bounds, samplers, theory
from arviz_tavc._combination import Combination
from arviz_tavc._messages import TAVCWarning

__version__ = "0.1.0"

__all__ = [
    "Combination",
    "TAVCWarning",
    "bounds",
    "samplers",
    "theory",
]
