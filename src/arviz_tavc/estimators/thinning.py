"""How far a series can be thinned before its mean loses precision."""

from arviz_tavc.estimators.blocks import Chains
from arviz_tavc.estimators.pilot import extended, pilot_fit


def harmless_thinning(series: Chains, loss: float = 0.1) -> int:
    """Return the largest step that keeps all but `loss` of one centred column's ESS.

    The autocovariances are those of a fitted autoregression, which have little noise.
    """
    fit = pilot_fit(series)
    longest = int(series.lengths.max())
    n_lags = int(min(100 + 50 * fit.tavc[0] / fit.autocovariance[0, 0], 4 * longest))
    acov = extended(fit, fit.autocovariance, n_lags)[:, 0]

    def tavc(step: int) -> float:
        return step * (2 * acov[::step].sum() - acov[0])

    step = 1
    while step < longest and tavc(step + 1) * (1 - loss) <= tavc(1):
        step += 1
    return step
