"""Losses that weigh an underestimate of the Monte Carlo error against an overestimate."""

from arviz_tavc.losses._design import best_combination, fit_combination, loss_curve
from arviz_tavc.losses._multivariate import Multivariate
from arviz_tavc.losses._scalar import Check, Linex, Loss, QuadQuad, Squared, Stein, linex_debias

__all__ = [
    "Check",
    "Linex",
    "Loss",
    "Multivariate",
    "QuadQuad",
    "Squared",
    "Stein",
    "best_combination",
    "fit_combination",
    "linex_debias",
    "loss_curve",
]
