"""Estimators that solve the Poisson equation h - Ph = g - mean(g).

`joint` and `marginal` are ``method="poisson"``: least squares, with the draws as their own state.
"""

from arviz_tavc.estimators.poisson.method import joint, marginal

__all__ = ["joint", "marginal"]
