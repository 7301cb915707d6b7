"""Linear combinations of one estimator at several batch sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from arviz_tavc._messages import check_choice


@dataclass(frozen=True)
class Combination:
    """The estimator ``sum(weights[i] * estimate(b // ratios[i]))``, to pass as ``lugsail``.

    A size that would fall below 1 is taken as 1.

    Parameters
    ----------
    weights : sequence of float
        They sum to 1, or the estimator would not be consistent.
    ratios : sequence of float
        One for each weight, each at least 1.

    Examples
    --------
    The three-term combination (4.3) of Bastola (2021):

    >>> Combination((1.67, -0.33, -0.34), (1, 2, 4)).sizes(100)
    (100, 50, 25)
    """

    weights: Sequence[float]
    ratios: Sequence[float]

    def __post_init__(self) -> None:
        weights, ratios = tuple(map(float, self.weights)), tuple(map(float, self.ratios))
        if len(weights) != len(ratios):
            raise ValueError(f"Give one ratio for each weight; got {weights} and {ratios}.")
        if not math.isclose(sum(weights), 1, rel_tol=1e-9):
            raise ValueError(f"The weights must sum to 1; {weights} sum to {sum(weights):g}.")
        if not all(1 <= ratio < math.inf for ratio in ratios):
            raise ValueError(f"Each ratio must be finite and at least 1; got {ratios}.")
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "ratios", ratios)

    def sizes(self, batch_size: int) -> tuple[int, ...]:
        """Return the batch size of each term."""
        return tuple(max(int(batch_size / ratio), 1) for ratio in self.ratios)


Lugsail: TypeAlias = Combination | tuple[float, float] | str | None

PLAIN = Combination((1,), (1,))


def weights_by_size(combination: Combination, batch_size: int) -> dict[int, float]:
    """Return the weight of each batch size; terms whose sizes coincide are merged."""
    terms = dict.fromkeys(combination.sizes(batch_size), 0.0)
    for size, weight in zip(combination.sizes(batch_size), combination.weights, strict=True):
        terms[size] += weight
    return terms


def as_combination(lugsail: Lugsail, *, order: int, batches_per_chain: float) -> Combination:
    """Spell out a `lugsail` argument for a window of this order; "adaptive" needs n / b too."""
    if lugsail is None:
        return PLAIN
    if isinstance(lugsail, Combination):
        return lugsail
    if isinstance(lugsail, str):
        log_batches = math.log(max(batches_per_chain, 2))
        presets = {
            "zero": (2, 2.0**-order),
            "adaptive": (2, (log_batches + 1) / (2**order * log_batches + 1)),
            "over": (3, 2 / (1 + 3**order)),
        }
        check_choice("lugsail", lugsail, presets)
        lugsail = presets[lugsail]
    try:
        r, c = map(float, lugsail)
    except (TypeError, ValueError):
        raise TypeError(
            "lugsail must be None, a pair (r, c), 'zero', 'adaptive', 'over' or a Combination; "
            f"got {lugsail!r}."
        ) from None
    if not (1 <= r < math.inf and 0 <= c < 1):
        raise ValueError(f"lugsail=(r, c) needs r >= 1 and 0 <= c < 1; got {lugsail!r}.")
    return Combination((1 / (1 - c), -c / (1 - c)), (1, r))
