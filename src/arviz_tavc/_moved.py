"""Keep released pickles open.

A pickle names each class and function by the module that defined it. This file makes every such
name of a release importable, wherever the object lives today. Import it last.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# The public names that each released module defined.
_PUBLIC = {
    "_combination": ["Combination"],
    "_messages": ["TAVCWarning"],
    "bounds._conditions": ["Estimated", "Start"],
    "bounds._convergence": ["Convergence"],
    "bounds._hoeffding": ["draws_needed", "hoeffding"],
    "bounds._interval": ["estimate_rho", "interval"],
    "bounds._median": ["median_of_means", "median_of_means_plan"],
    "bounds._regeneration": ["regenerative_tavc"],
    "bounds._rho": ["rho_from_doeblin", "rho_from_double_drift", "rho_from_reversible_drift"],
    "bounds._rmse": ["RMSEBound"],
    "bounds._tails": ["ExponentialTail"],
    "diagnostics.burn_in": ["burn_in"],
    "diagnostics.compare_runs": ["compare_runs"],
    "diagnostics.confidence_region": ["confidence_region"],
    "diagnostics.contains": ["contains"],
    "diagnostics.ess": ["ess"],
    "diagnostics.intervals": ["intervals"],
    "diagnostics.joint": ["tavc"],
    "diagnostics.marginal": ["ess", "mcse"],
    "diagnostics.mcse": ["mcse"],
    "diagnostics.min_ess": ["min_ess"],
    "diagnostics.multi_ess": ["multi_ess"],
    "diagnostics.poisson": ["poisson_tavc"],
    "diagnostics.precision": ["min_ess", "multi_ess"],
    "diagnostics.region": ["confidence_region", "contains"],
    "diagnostics.replicated": ["replicated_tavc"],
    "diagnostics.running": ["running"],
    "diagnostics.spectral_density": ["spectral_density"],
    "diagnostics.summary": ["summary"],
    "diagnostics.tavc": ["tavc"],
    "losses._base": ["Loss"],
    "losses._design": ["best_combination", "loss_curve"],
    "losses._fitted": ["fit_combination"],
    "losses._multivariate": ["Multivariate"],
    "losses._scalar": ["Check", "Linex", "QuadQuad", "Squared", "Stein", "linex_debias"],
    "online.batch_means": ["OnlineTAVC"],
    "online.poisson.estimator": ["OnlinePoisson"],
    "plots.batch_size": ["plot_batch_size"],
    "plots.comparison": ["plot_comparison"],
    "plots.correlation": ["plot_correlation"],
    "plots.directions": ["plot_directions"],
    "plots.intervals": ["plot_intervals"],
    "plots.poisson": ["plot_poisson"],
    "plots.regions": ["plot_regions"],
    "plots.running": ["plot_running"],
    "poisson.replicated": ["replicated_tavc"],
    "poisson.tavc": ["poisson_tavc"],
    "samplers._independence": ["independence"],
    "samplers._metropolis": ["mala", "random_walk"],
    "samplers._probit": ["probit"],
    "samplers._sweeps": ["gibbs", "one_at_a_time"],
    "sampling.monitor": ["Monitor"],
    "sampling.more": ["sample_more"],
    "sampling.rule": ["StoppingRule", "Verdict"],
    "sampling.until": ["sample_until"],
    "tables.efficiency": ["efficiency"],
    "tables.report": ["report"],
    "tables.summary": ["summary"],
    "theory._autoregressions": ["AR", "VAR1"],
    "theory._diffusions": ["GradientDiffusion", "OrnsteinUhlenbeck", "euler_maruyama"],
    "theory._finite_chain": ["FiniteChain"],
    "theory._finite_sample": ["FiniteSample"],
}
# The private classes inside pickled objects: the released name, and today's.
_PRIVATE = {
    "bounds._median.Plan": "bounds._rmse.Plan",
    "diagnostics.accessor.Accessor": "_accessor.Accessor",
    "diagnostics.table.SummaryTable": "tables.table.SummaryTable",
    "draws.sampler.ChainStats": "inputs.sampler_stats.ChainStats",
    "draws.sampler.Energy": "inputs.sampler_stats.Energy",
    "draws.selection.Selection": "inputs.selection.Selection",
    "estimators.options.Options": "estimators.base.Options",
    "estimators.poisson.settings.Settings": "estimators.poisson.problem.Settings",
    "losses._fitted.FittedCombination": "losses._design.FittedCombination",
    "online.keeper.Keeper": "online.stream.DrawBuffer",
    "online.track.Plan": "online.chain_state.StoragePlan",
    "online.track.Track": "online.chain_state.ChainState",
}
_SUBPACKAGES = ("bounds", "losses", "samplers", "theory")


def _released_module(name: str) -> ModuleType:
    """Return the module of that name, or an empty one if it no longer exists."""
    if parent := name.rpartition(".")[0]:
        _released_module(parent)
    return sys.modules.setdefault(name, ModuleType(name))


def _keep_importable(module: str, name: str, today: Any) -> None:
    setattr(_released_module(f"arviz_tavc.{module}"), name, today)


for _module, _names in _PUBLIC.items():
    _package = _module.partition(".")[0]
    _namespace = import_module(
        f"arviz_tavc.{_package}" if _package in _SUBPACKAGES else "arviz_tavc"
    )
    for _name in _names:
        _keep_importable(_module, _name, getattr(_namespace, _name))

for _released, _today in _PRIVATE.items():
    _module, _, _name = _today.rpartition(".")
    _class = getattr(import_module(f"arviz_tavc.{_module}"), _name)
    _module, _, _name = _released.rpartition(".")
    _keep_importable(_module, _name, _class)
