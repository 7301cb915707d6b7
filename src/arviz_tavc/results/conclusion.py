"""What a comparison of two runs found, in words."""

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing
from arviz_tavc.checks.evidence import heaviest

_NAMES = {"5%": "5% quantile", "50%": "median", "95%": "95% quantile"}


def conclusion(result: xr.Dataset, is_joint: bool, is_exact: bool) -> list[str]:
    """`is_joint` if a combination of the means differs more clearly than any one figure."""
    p_value, prob = float(result["p_value"]), result.attrs["prob"]
    p_text = f"p = {p_value:.2g}" if not p_value < 1e-12 else "p < 1e-12"
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (result[name].values / result["sd"].values for name in ("lower", "upper"))
    level = f"{100 * prob:g}%"
    if not p_value < 1 - prob:
        reach = np.nan_to_num(np.maximum(-low[0], high[0]), posinf=0).max()
        return [
            f"No difference found ({p_text}).",
            f"No mean differs by more than {reach:.2g} posterior sds ({level}).",
        ]
    strength = np.nan_to_num(abs(result["t"].values))
    # Of statistics that differ about as clearly, the mean and the sd are the plainest.
    strength[:2] *= 1.25
    row, column = np.unravel_index(strength.argmax(), strength.shape)
    cell, stat = result.isel(stat=row, param=column), str(result["stat"].values[row])
    size = float(cell["difference_in_sds"])
    other = "the given means" if is_exact else "the second run"
    if np.isfinite(size):
        ends = np.sort(np.sign(size) * np.array([low[row, column], high[row, column]]))
        how = f"{abs(size):.2g} posterior sds ({level}: {ends[0]:.2g} to {ends[1]:.2g})"
    else:
        how = f"{abs(float(cell['difference'])):.3g}"
    lines = [
        f"The {'run and the given means' if is_exact else 'runs'} differ ({p_text}).",
        f"Clearest: the {_NAMES.get(stat, stat)} of {cell['param'].item()} is "
        f"{'higher' if cell['difference'] > 0 else 'lower'} in {other}, by {how}, or "
        f"{abs(float(cell['t'])):.1f} standard errors.",
    ]
    if is_joint:
        names = result["param"].values[heaviest(result["direction"].values)]
        if len(names) > 1:
            lines.append(f"The means differ most along a combination of {listing(names)}.")
    return lines
