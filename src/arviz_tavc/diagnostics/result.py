"""The `tavc` Dataset: an estimate, and what follows from it, in the user's units and labels."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.diagnostics import findings
from arviz_tavc.diagnostics.spectrum import Spectrum, is_bounded, spectrum_of
from arviz_tavc.draws.moments import Moments
from arviz_tavc.estimators.estimate import Estimate, symmetric

FORMAT_VERSION = 1
MATRIX = ("param", "param_bis")


def build_result(moments: Moments, estimate: Estimate | None, method: str) -> xr.Dataset:
    """Label an estimate, None if no column is usable. The caller reports its `findings_of`."""
    survey, basis = moments.survey, moments.basis
    n_draws = int(survey.lengths.sum())
    estimate = estimate or Estimate(np.empty((0, 0)), np.nan)
    dof = float(estimate.dof)
    if basis.rank == n_draws - 1 < len(basis.whiten):
        dof = min(dof, basis.rank - 1.0)  # the rank shows the number of draws, not the posterior
    spectrum = spectrum_of(moments, estimate.value, dof)
    tavc = symmetric(basis.colour.T @ spectrum.matrix @ basis.colour)
    tavc_sd, sample_sd = (np.sqrt(np.diag(x).clip(min=0)) for x in (tavc, moments.covariance))
    loading = loading_of(moments, spectrum.slowest)
    with np.errstate(over="ignore", under="ignore", invalid="ignore", divide="ignore"):
        usable = {
            "tavc": tavc * basis.scale * basis.scale[:, None],
            "sample_cov": moments.covariance * basis.scale * basis.scale[:, None],
            "worst_direction": _unit(loading, sample_sd * basis.scale),
            # These stay within float64 where squares of the parameters do not.
            "worst_loading": loading,
            "sample_sd": sample_sd * basis.scale,
            "sample_corr": moments.covariance / sample_sd / sample_sd[:, None],
            "tavc_sd": tavc_sd * basis.scale,
            "tavc_corr": tavc / tavc_sd / tavc_sd[:, None],
        }
    variables = {
        "multi_ess": spectrum.multi_ess,
        "worst_ess": spectrum.worst_ess,
        "sample_mean": survey.mean,
        **{name: among_all(moments, values) for name, values in usable.items()},
        "log_det_tavc": spectrum.log_det,
        "rank": basis.rank,
        "dof": dof,
        "n_draws": n_draws,
    }
    details = dict(estimate.details)
    repairs = [details.pop("fallback", ""), *spectrum.repairs]
    attrs = {
        "method": method,
        **details,
        "fallback": "; ".join(filter(None, repairs)) or "none",
        "mixing": _mixing(moments, spectrum),
        "warnings": "\n".join(_findings(moments, spectrum, dof)),
        "n_chains": len(survey.lengths),
        "n_params": len(moments.labels),
        "format_version": FORMAT_VERSION,
    }
    return over_params(variables, moments.labels, attrs)


def over_params(values: Mapping[str, Any], labels: np.ndarray, attrs: dict[str, Any]) -> xr.Dataset:
    """Label numbers, vectors and matrices over the parameters."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    form = tuple((name, array.ndim) for name, array in arrays.items())
    dataset = _blank(tuple(labels.tolist()), form).copy(data=arrays)
    dataset.attrs = attrs
    return dataset


@lru_cache(maxsize=8)
def _blank(labels: tuple[str, ...], form: tuple[tuple[str, int], ...]) -> xr.Dataset:
    """Building a Dataset is a fifth of a small call, which adds up in a loop; a copy is cheap."""
    variables = {name: (MATRIX[:n], np.broadcast_to(0, (len(labels),) * n)) for name, n in form}
    return xr.Dataset(variables, dict.fromkeys(MATRIX, np.array(labels)))


def findings_of(result: xr.Dataset) -> list[str]:
    return result.attrs["warnings"].splitlines()


def is_result(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and {"tavc", "dof", "param_bis"} <= set(data.variables)


def check_result(result: xr.Dataset) -> None:
    if result.attrs.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise ValueError("This result was saved by a later arviz_tavc. Upgrade to read it.")
    n_params = result.attrs.get("n_params", result.sizes.get("param"))
    if result["tavc"].shape != (n_params, n_params):
        raise ValueError(
            "This is only a part of a tavc result, and its joint figures are those of the whole. "
            "Call tavc again with var_names or coords."
        )


def loading_of(moments: Moments, direction: np.ndarray | None) -> np.ndarray:
    """Express a whitened direction as weights on parameters of unit variance."""
    if direction is None:
        return np.full(len(moments.covariance), np.nan)
    weights = moments.basis.whiten @ direction * np.sqrt(np.diag(moments.covariance))
    return weights / np.linalg.norm(weights) * np.sign(weights[np.argmax(abs(weights))])


def _unit(loading: np.ndarray, sd: np.ndarray) -> np.ndarray:
    weights = loading / sd
    weights /= abs(weights).max(initial=0)
    return weights / np.linalg.norm(weights)


def among_all(moments: Moments, values: np.ndarray) -> np.ndarray:
    """Place the usable columns' figures among zeros for constants and NaN for the non-finite."""
    survey = moments.survey
    if survey.usable.all():
        return values
    blank = np.where(survey.finite, 0.0, np.nan)
    out = blank if values.ndim == 1 else np.outer(blank, blank)
    out[np.ix_(*[survey.usable] * values.ndim)] = values
    return out


def _mixing(moments: Moments, spectrum: Spectrum) -> str:
    if moments.stuck:
        return "stuck"
    if moments.disagreement is not None:
        return "disagree"
    return "slow" if spectrum.worst_ess < findings.UNRELIABLE_ESS else "ok"


def _findings(moments: Moments, spectrum: Spectrum, dof: float) -> Iterator[str]:
    survey, labels, rank = moments.survey, moments.labels, moments.basis.rank

    def names(direction: np.ndarray | None) -> list[str]:
        return findings.heaviest(labels[survey.usable], loading_of(moments, direction))

    if not survey.finite.all():
        yield findings.not_finite(labels[~survey.finite])
    if not rank:
        if survey.finite.any():
            yield findings.all_constant(labels[survey.finite])
        return
    mixing = _mixing(moments, spectrum)
    if mixing == "stuck":
        found = (name for direction, _ in moments.stuck for name in names(direction))
        yield findings.stuck(dict.fromkeys(found))
    elif mixing == "disagree":
        yield findings.disagree(names(moments.disagreement))
    elif mixing == "slow":
        yield findings.too_short(names(spectrum.slowest), spectrum.worst_ess)
    if not is_bounded(dof, rank):
        yield findings.too_few(int(survey.lengths.sum()), int(survey.usable.sum()), dof)
