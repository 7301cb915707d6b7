"""The user's choice of estimator."""

from dataclasses import dataclass

from arviz_tavc._combination import Lugsail, as_combination
from arviz_tavc._messages import check_choice, check_count
from arviz_tavc._windows import WINDOWS

BATCH_SIZE_RULES = ("sqrt", "cuberoot", "mse")
SEQUENCE_RULES = ("positive", "monotone", "convex", "first_negative", "adjusted")


@dataclass(frozen=True)
class Options:
    """Estimator keywords, each valid on its own; None where the user gave none."""

    method: str = "auto"
    batch_size: int | str | None = None
    lugsail: Lugsail = None
    window: str | None = None
    spacing: int | None = None
    order: int | None = None
    rule: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.batch_size, str):
            check_choice("batch_size, if not an integer,", self.batch_size, BATCH_SIZE_RULES)
        elif self.batch_size is not None:
            check_count(f"batch_size, if not one of {BATCH_SIZE_RULES},", self.batch_size)
        as_combination(self.lugsail, order=1, batches_per_chain=2)
        if self.window is not None:
            check_choice("window", self.window, WINDOWS)
        if self.spacing is not None:
            check_count("spacing", self.spacing, least=0)
        if self.order is not None:
            check_count("order", self.order, least=0)
        if self.rule is not None:
            check_choice("rule", self.rule, SEQUENCE_RULES)
