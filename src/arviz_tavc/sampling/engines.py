"""The engine for a request. PyMC and nutpie are imported only here, and only when called for."""

from typing import Any

from arviz_tavc.sampling.engine import Engine
from arviz_tavc.sampling.request import Request


def engine_for(request: Request, **continuation: Any) -> Engine:
    from arviz_tavc.sampling.pymc_internals import check_version

    check_version()
    if request.nuts_sampler == "nutpie":
        from arviz_tavc.sampling.nutpie_engine import NutpieEngine

        return NutpieEngine(request, **continuation)
    from arviz_tavc.sampling.pymc_engine import PyMCEngine

    return PyMCEngine(request, **continuation)
