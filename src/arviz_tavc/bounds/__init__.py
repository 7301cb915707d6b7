"""Guarantees at a finite run length, from constants that are proven of the sampler."""

from arviz_tavc.bounds._conditions import Estimated, Start
from arviz_tavc.bounds._hoeffding import ExponentialTail, draws_needed, hoeffding
from arviz_tavc.bounds._intervals import estimate_rho, interval, median_of_means
from arviz_tavc.bounds._mixing import (
    Convergence,
    rho_from_doeblin,
    rho_from_double_drift,
    rho_from_reversible_drift,
)
from arviz_tavc.bounds._regeneration import regenerative_tavc
from arviz_tavc.bounds._rmse import RMSEBound, median_of_means_plan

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
