"""Multivariate Monte Carlo error for PyMC and ArviZ."""

from arviz_tavc import bounds, losses, samplers, theory
from arviz_tavc._combination import Combination
from arviz_tavc._messages import TAVCWarning
from arviz_tavc.diagnostics import accessor as _accessor  # noqa: F401 (registers .aztavc)
from arviz_tavc.diagnostics.burn_in import burn_in
from arviz_tavc.diagnostics.joint import tavc
from arviz_tavc.diagnostics.marginal import ess, mcse
from arviz_tavc.diagnostics.precision import min_ess, multi_ess
from arviz_tavc.diagnostics.region import confidence_region, contains
from arviz_tavc.diagnostics.running import running
from arviz_tavc.diagnostics.summary import summary
from arviz_tavc.online.batch_means import OnlineTAVC

__version__ = "0.1.0"

__all__ = [
    "Combination",
    "OnlineTAVC",
    "TAVCWarning",
    "bounds",
    "burn_in",
    "confidence_region",
    "contains",
    "ess",
    "losses",
    "mcse",
    "min_ess",
    "multi_ess",
    "running",
    "samplers",
    "summary",
    "tavc",
    "theory",
]
