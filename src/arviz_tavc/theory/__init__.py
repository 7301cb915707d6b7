"""Processes with exactly known answers, and the finite-sample theory of the estimators."""

from arviz_tavc.theory._finite_sample import FiniteSample
from arviz_tavc.theory._gaussian import AR, VAR1, OrnsteinUhlenbeck
from arviz_tavc.theory._markov import FiniteChain, GradientDiffusion, euler_maruyama

__all__ = [
    "AR",
    "VAR1",
    "FiniteChain",
    "FiniteSample",
    "GradientDiffusion",
    "OrnsteinUhlenbeck",
    "euler_maruyama",
]
