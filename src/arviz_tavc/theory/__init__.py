"""Processes that know their exact answers, and the finite-sample theory of the estimators."""

from arviz_tavc.theory._autoregressions import AR, VAR1
from arviz_tavc.theory._diffusions import GradientDiffusion, OrnsteinUhlenbeck, euler_maruyama
from arviz_tavc.theory._finite_chain import FiniteChain
from arviz_tavc.theory._finite_sample import FiniteSample

__all__ = [
    "AR",
    "VAR1",
    "FiniteChain",
    "FiniteSample",
    "GradientDiffusion",
    "OrnsteinUhlenbeck",
    "euler_maruyama",
]
