"""Small reference samplers, for teaching and for comparing efficiency.

Each returns what ``pm.sample`` would: an ``InferenceData`` with ArviZ 0.x, a ``DataTree`` with
ArviZ 1.x.
"""

from arviz_tavc.samplers._metropolis import gibbs, independence, mala, one_at_a_time, random_walk
from arviz_tavc.samplers._probit import probit

__all__ = ["gibbs", "independence", "mala", "one_at_a_time", "probit", "random_walk"]
