"""A low E-BFMI: fresh momenta move the energy too little for the chains to cross its range."""

from collections.abc import Iterator

import numpy as np

from arviz_tavc.checks.evidence import Evidence
from arviz_tavc.checks.finding import Finding

_LOW, _LEAST_DRAWS = 0.3, 100
_ENOUGH_ESS = 400  # of the slowest parameter, at which even slow chains have crossed the range


def check(run: Evidence) -> Iterator[Finding]:
    energies = (chain.energy for chain in run.metadata.sampler)
    bfmi = [energy.bfmi for energy in energies if energy and energy.n >= _LEAST_DRAWS]
    bfmi = [value for value in bfmi if np.isfinite(value)]
    if not bfmi or run.ess is None or not run.usable.any() or (typical := np.median(bfmi)) >= _LOW:
        return
    ess = np.where(np.isnan(run.ess), np.inf, run.ess)
    names = run.names(np.argsort(ess)[:1])
    message = (
        f"The energy mixes slowly (E-BFMI {typical:.2f}, under {_LOW}), and {names[0]} is slowest, "
        f"with an ESS of {ess.min():,.0f}: the chains may miss a funnel or a tail. Reparametrise "
        "(non-centre a hierarchy, or tighten a prior)."
    )
    is_short = bool(ess.min() < _ENOUGH_ESS)
    # With divergences it is a funnel, which more draws do not enter either.
    passing = not any(chain.divergent for chain in run.metadata.sampler)
    yield Finding("energy", "unreliable" if is_short else "caution", names, message, passing)
