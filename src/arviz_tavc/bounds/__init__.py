"""Guarantees at a finite run length, from constants that are proven of the sampler."""

from arviz_tavc.bounds._conditions import Estimated, Start
from arviz_tavc.bounds._convergence import Convergence
from arviz_tavc.bounds._hoeffding import draws_needed, hoeffding
from arviz_tavc.bounds._interval import estimate_rho, interval
from arviz_tavc.bounds._median import median_of_means, median_of_means_plan
from arviz_tavc.bounds._regeneration import regenerative_tavc
from arviz_tavc.bounds._rho import (
    rho_from_doeblin,
    rho_from_double_drift,
    rho_from_reversible_drift,
)
from arviz_tavc.bounds._rmse import RMSEBound
from arviz_tavc.bounds._tails import ExponentialTail

__all__ = [
    "Convergence",
    "Estimated",
    "ExponentialTail",
    "RMSEBound",
    "Start",
    "draws_needed",
    "estimate_rho",
    "hoeffding",
    "interval",
    "median_of_means",
    "median_of_means_plan",
    "regenerative_tavc",
    "rho_from_doeblin",
    "rho_from_double_drift",
    "rho_from_reversible_drift",
]
