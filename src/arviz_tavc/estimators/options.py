"""The user's choice of estimator."""

from dataclasses import dataclass

from arviz_tavc._combination import Combination, Lugsail, as_combination
from arviz_tavc._messages import check_choice, check_count
from arviz_tavc._windows import WINDOWS
from arviz_tavc.losses import Loss, Multivariate

BATCH_SIZE_RULES = ("sqrt", "cuberoot", "mse", "higher_order")
LUGSAIL_NAMES = ("zero", "adaptive", "over", "optimal")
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
    loss: Loss | Multivariate | None = None

    def __post_init__(self) -> None:
        if isinstance(self.batch_size, str):
            check_choice("batch_size, if not an integer,", self.batch_size, BATCH_SIZE_RULES)
        elif self.batch_size is not None:
            check_count(f"batch_size, if not one of {BATCH_SIZE_RULES},", self.batch_size)
        self._check_lugsail()
        if not isinstance(self.loss, Loss | Multivariate | None):
            raise TypeError(
                "loss must be an instance from arviz_tavc.losses, such as Linex(-10), Check(0.1), "
                f"QuadQuad(0.1), Stein() or Squared(); got {self.loss!r}."
            )
        if self.window is not None:
            check_choice("window", self.window, WINDOWS)
        if self.spacing is not None:
            check_count("spacing", self.spacing, least=0)
        if self.order is not None:
            check_count("order", self.order, least=0)
        if self.rule is not None:
            check_choice("rule", self.rule, SEQUENCE_RULES)

    def _check_lugsail(self) -> None:
        if isinstance(self.lugsail, str):
            check_choice("lugsail, if a name,", self.lugsail, LUGSAIL_NAMES)
            if (self.lugsail, self.batch_size) == ("optimal", "mse"):
                raise ValueError(
                    "lugsail='optimal' may cancel the bias that batch_size='mse' needs. Give an "
                    "integer or 'higher_order'."
                )
        else:
            as_combination(self.lugsail, order=1, batches_per_chain=2)
            if not isinstance(self.lugsail, Combination | None):  # a list or array cannot be hashed
                object.__setattr__(self, "lugsail", tuple(self.lugsail))
