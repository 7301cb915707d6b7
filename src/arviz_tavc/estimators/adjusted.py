"""Any estimator, multiplied by the factor that suits the user's loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_tavc._messages import warn
from arviz_tavc.blocks.chains import Chains
from arviz_tavc.estimators.base import Basis, Estimate, Estimator, Options, symmetric
from arviz_tavc.losses import Loss, Multivariate, Squared

# The most by which a loss may raise or lower an estimate. With few degrees of freedom the best
# multiplier of some losses grows without bound.
_MAX_FACTOR = 10.0

_NOT_LOWERED = "the loss punishes underestimates, yet its multiplier was below 1; 1 was used"
_CAPPED = f"the loss's multiplier was held within a factor of {_MAX_FACTOR:g}"


def risk(loss: Loss | Multivariate | None, scales: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """Return the expected loss of adjusted estimates, as (candidate, param); with no loss, the MSE.

    `scales` are the estimators' means over the truth, and `dofs` is a column.
    """
    if isinstance(loss, Multivariate):
        axes = zip(loss._along_axes(), scales.T, strict=True)
        return np.hstack([risk(axis, column[:, None], dofs) for axis, column in axes])
    if loss is not None:
        scales = scales * _guarded_multiplier(loss, loss.multiplier(dofs))
    return np.where(scales > 0, (loss or Squared()).risk(scales.clip(min=1e-9), dofs), np.inf)


def least_risk(loss: Loss | Multivariate | None, dof: float) -> np.ndarray:
    """Return a lower bound on the `risk` of any estimator with at most `dof` degrees of freedom."""
    axes = loss._along_axes() if isinstance(loss, Multivariate) else [loss or Squared()]
    return np.array([axis.risk(min(axis.multiplier(dof), 1e100), dof) for axis in axes])


def _guarded_multiplier(loss: Loss | Multivariate, multiplier: np.ndarray) -> np.ndarray:
    """Limit the multiplier, and keep it at 1 or more for a loss that penalises underestimates."""
    cautious = (
        np.array(loss.alpha) < 0 if isinstance(loss, Multivariate) else loss(-0.1) > loss(0.1)
    )
    return np.clip(multiplier, np.where(cautious, 1, 1 / _MAX_FACTOR), _MAX_FACTOR)


@dataclass(frozen=True)
class Adjusted:
    """An estimator times the multiplier that minimises the expected loss.

    The estimate is treated as unbiased and chi-square, with the degrees of freedom that it reports.
    """

    estimator: Estimator
    loss: Loss | Multivariate

    def joint(self, chains: Chains, basis: Basis, options: Options) -> Estimate:
        if isinstance(self.loss, Multivariate):
            _check_dimension(self.loss, chains.n_params, basis.rank)
        value, dof, details = self.estimator.joint(chains, basis, options)
        factor, notes = self._factor(dof, details.get("fallback"))
        if factor.ndim:  # a factor for each parameter's variance; the correlations stay
            stretch = (basis.colour * np.sqrt(factor)) @ basis.whiten
            value = symmetric(stretch.T @ value @ stretch)
        else:
            value = factor * value
        notes |= {
            "loss": repr(self.loss),
            "loss_multiplier": factor if factor.ndim else float(factor),
        }
        return Estimate(value, dof, {**details, **notes})

    def marginal(self, chains: Chains, options: Options) -> Estimate:
        if isinstance(self.loss, Multivariate):
            raise ValueError(
                "A Multivariate loss weighs all parameters together, and this call takes each on "
                "its own. Use Check or QuadQuad here."
            )
        value, dof, details = self.estimator.marginal(chains, options)
        factor, notes = self._factor(dof, details.get("fallback"))
        return Estimate(factor * value, dof, {**details, **notes})

    def _factor(self, dof: Any, fallback: str | None) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the multiplier to use, and details that describe any limit that it reached."""
        wanted = np.asarray(self.loss.multiplier(np.clip(dof, 1e-3, 1e12)))
        factor, repairs = _guarded_multiplier(self.loss, wanted), [fallback] if fallback else []
        if ((factor == 1) & (wanted < 1)).any():
            repairs.append(_NOT_LOWERED)
            warn(
                f"loss={self.loss!r} penalises underestimates too little to raise the estimate: "
                "its expected loss is least at a multiplier below 1. The estimate was not lowered. "
                "To raise it, choose a more asymmetric loss, such as Linex(-10) or Check(0.1)."
            )
        if ((factor != 1) & (factor != wanted)).any():
            repairs.append(_CAPPED)
            warn(
                f"With so few degrees of freedom, loss={self.loss!r} would change the estimate "
                f"more than {_MAX_FACTOR:g}-fold, and was held at that. Draw more, or choose a "
                "less asymmetric loss."
            )
        return factor, {"fallback": "; ".join(repairs)} if repairs else {}


def _check_dimension(loss: Multivariate, n_params: int, rank: int) -> None:
    if not len(loss.alpha) == n_params == rank:
        raise ValueError(
            f"This Multivariate loss has {len(loss.alpha)} entries in alpha. It needs one for each "
            f"parameter that varies ({n_params}), and none may be a linear function of the "
            f"others (they span {rank} dimensions). Choose them with var_names, or use Check."
        )
