"""The default estimator."""

import numpy as np

from arviz_tavc.estimators.autocovariance import autocovariance
from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.estimate import Basis, Estimate
from arviz_tavc.estimators.initial_sequence import geyer
from arviz_tavc.estimators.modes import along_modes
from arviz_tavc.estimators.options import Options
from arviz_tavc.estimators.yule_walker import fit, largest_order


def joint(chains: Chains, basis: Basis, options: Options) -> Estimate:
    return along_modes(chains, basis, lambda modes: marginal(modes, options))


def marginal(chains: Chains, options: Options) -> Estimate:
    """An autoregression, unless the autocovariances show a longer tail than it does."""
    acov = autocovariance(chains, int(min(chains.lengths.max(), 1024)))
    fitted = fit(acov[: largest_order(chains.lengths) + 1], chains.n_draws).tavc
    summed, _ = geyer(acov, "monotone")
    value = np.where((summed > 1.25 * fitted) & (acov[1] > 0), summed, fitted)
    return Estimate(value, chains.n_draws / (1.5 * np.maximum(value / acov[0], 1)))
