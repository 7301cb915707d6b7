"""What can be asked of a parameter."""

from typing import NamedTuple


class Statistic(NamedTuple):
    kind: str  # "mean", "sd", "quantile", or an end of the HDI: "lower" or "upper"
    prob: float = 1.0

    @property
    def label(self) -> str:
        return f"{100 * self.prob:.10g}%" if self.kind == "quantile" else self.kind


MEAN, SD, MEDIAN = Statistic("mean"), Statistic("sd"), Statistic("quantile", 0.5)


def interval_ends(kind: str, prob: float) -> list[Statistic]:
    if kind == "hdi":
        return [Statistic("lower", prob), Statistic("upper", prob)]
    return [Statistic("quantile", (1 - prob) / 2), Statistic("quantile", (1 + prob) / 2)]
