"""The table of estimators."""

from dataclasses import fields
from typing import NamedTuple

from arviz_tavc._batch_weights import DEFAULT_LUGSAIL, DEFAULT_WINDOWS
from arviz_tavc._messages import check_choice
from arviz_tavc.estimators import auto, autoregressive, initial_sequence, poisson
from arviz_tavc.estimators.adjusted import Adjusted
from arviz_tavc.estimators.base import Estimator, Options
from arviz_tavc.estimators.lag_weighted import LagWeighted
from arviz_tavc.estimators.quadratic import (
    batch_means,
    overlapping_batch_means,
    spaced_batch_means,
    spectral,
    weighted_batch_means,
)


class Method(NamedTuple):
    estimator: Estimator
    keywords: tuple[str, ...] = ()


_BATCH = ("batch_size", "lugsail")
_WINDOW = (*_BATCH, "window")

METHODS = {
    "auto": Method(auto),
    "bm": Method(LagWeighted(batch_means, overlapping=False), _BATCH),
    "obm": Method(LagWeighted(overlapping_batch_means, overlapping=True), _BATCH),
    "lugsail": Method(LagWeighted(batch_means, overlapping=False, lugsail=DEFAULT_LUGSAIL), _BATCH),
    "weighted_bm": Method(
        LagWeighted(weighted_batch_means, False, DEFAULT_WINDOWS["weighted_bm"]), _WINDOW
    ),
    "spaced_bm": Method(LagWeighted(spaced_batch_means, overlapping=False), (*_BATCH, "spacing")),
    "spectral": Method(LagWeighted(spectral, True, DEFAULT_WINDOWS["spectral"]), _WINDOW),
    "initial_sequence": Method(initial_sequence, ("rule",)),
    "autoregressive": Method(autoregressive, ("order",)),
    "poisson": Method(poisson),
}


def estimator_for(options: Options) -> Estimator:
    """Look the method up, and refuse a keyword that it would ignore."""
    check_choice("method", options.method, METHODS)
    method = METHODS[options.method]
    for field in fields(options):
        name = field.name
        if name not in ("method", "loss", *method.keywords) and getattr(options, name) is not None:
            users = ", ".join(repr(key) for key, other in METHODS.items() if name in other.keywords)
            raise ValueError(
                f"method={options.method!r} does not use {name}. Leave it out, or choose one of "
                f"the methods that do: {users}."
            )
    return method.estimator if options.loss is None else Adjusted(method.estimator, options.loss)
