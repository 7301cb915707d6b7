"""The expected loss of an estimate, once it is multiplied by the factor that suits the loss."""

import numpy as np

from arviz_tavc.losses import Loss, Multivariate, Squared

MOST_FACTOR = 10.0


def risk(loss: Loss | Multivariate | None, scales: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """Return the expected loss of adjusted estimates, as (candidate, param); with no loss, the MSE.

    `scales` are the estimators' means over the truth, and `dofs` is a column.
    """
    if isinstance(loss, Multivariate):
        axes = zip(loss._along_axes(), scales.T, strict=True)
        return np.hstack([risk(axis, column[:, None], dofs) for axis, column in axes])
    if loss is not None:
        scales = scales * guarded_multiplier(loss, loss.multiplier(dofs))
    return np.where(scales > 0, (loss or Squared()).risk(scales.clip(min=1e-9), dofs), np.inf)


def least_risk(loss: Loss | Multivariate | None, dof: float) -> np.ndarray:
    """Return what no estimator of `dof` degrees of freedom, or fewer, can get its `risk` below."""
    axes = loss._along_axes() if isinstance(loss, Multivariate) else [loss or Squared()]
    return np.array([axis.risk(min(axis.multiplier(dof), 1e100), dof) for axis in axes])


def guarded_multiplier(loss: Loss | Multivariate, multiplier: np.ndarray) -> np.ndarray:
    """Never move an estimate against the loss's own lean, nor absurdly far."""
    cautious = (
        np.array(loss.alpha) < 0 if isinstance(loss, Multivariate) else loss(-0.1) > loss(0.1)
    )
    return np.clip(multiplier, np.where(cautious, 1, 1 / MOST_FACTOR), MOST_FACTOR)
