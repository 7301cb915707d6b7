"""Guarantees at a finite run length, from constants that are proven of the sampler."""

from arviz_tavc.bounds._conditions import Estimated, Start
from arviz_tavc.bounds._convergence import Convergence
from arviz_tavc.bounds._hoeffding import draws_needed, hoeffding
from arviz_tavc.bounds._rho import rho_from_doeblin, rho_from_double_drift
from arviz_tavc.bounds._rmse import RMSEBound
from arviz_tavc.bounds._tails import ExponentialTail

__all__ = [
    "Convergence",
    "Estimated",
    "ExponentialTail",
    "RMSEBound",
    "Start",
    "draws_needed",
    "hoeffding",
    "rho_from_doeblin",
    "rho_from_double_drift",
]
