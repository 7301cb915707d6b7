"""Pickles name a class or function by its module, so each released place stays importable."""

import sys
from importlib import import_module
from types import ModuleType

# released module -> the modules that hold its public and pickled names today
_MOVED = {
    "diagnostics.accessor": {"Accessor": "_accessor"},
    "diagnostics.joint": {"tavc": "diagnostics.tavc"},
    "diagnostics.marginal": {"ess": "diagnostics.ess", "mcse": "diagnostics.mcse"},
    "diagnostics.poisson": {"poisson_tavc": "poisson.tavc"},
    "diagnostics.precision": {
        "min_ess": "diagnostics.min_ess",
        "multi_ess": "diagnostics.multi_ess",
    },
    "diagnostics.region": {
        "confidence_region": "diagnostics.confidence_region",
        "contains": "diagnostics.contains",
    },
    "diagnostics.replicated": {"replicated_tavc": "poisson.replicated"},
    "diagnostics.summary": {"summary": "tables.summary"},
    "diagnostics.table": {"SummaryTable": "tables.table"},
}

for _released, _names in _MOVED.items():
    _alias = sys.modules[f"arviz_tavc.{_released}"] = ModuleType(f"arviz_tavc.{_released}")
    for _name, _today in _names.items():
        setattr(_alias, _name, getattr(import_module(f"arviz_tavc.{_today}"), _name))
