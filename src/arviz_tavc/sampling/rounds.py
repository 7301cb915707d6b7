"""Draw in rounds until a rule, a limit or the user says stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from arviz_tavc.checks.record import diagnosis_of
from arviz_tavc.checks.verdict import Diagnosis
from arviz_tavc.inputs.draws import LEAST_DRAWS
from arviz_tavc.sampling.engine import Engine
from arviz_tavc.sampling.joining import end_to_end
from arviz_tavc.sampling.rule import PATIENCE, StoppingRule, Verdict

_BAR = "{desc} |{bar}| ESS {n:,.0f}{postfix} [{elapsed}]"
_FROZEN_ESS = 3  # a chain; each then still sits where it began
_PATIENCE_WITH_MODES = 10_000  # draws a chain, as one may yet find its way to the others


class _Bar(tqdm):
    monitor_interval = 0  # no thread, which would outlive the bar and be there at the next fork


@contextmanager
def _deferred_ctrl_c() -> Iterator[threading.Event]:
    """Note the first Ctrl-C: raised inside compiled code, it can turn into another error."""
    pressed = threading.Event()
    is_ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )

    def note(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pressed.set()

    if is_ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class Run:
    """The draws so far, and what the rule makes of them."""

    def __init__(
        self,
        engine: Engine,
        rule: StoppingRule,
        max_seconds: float | None,
        earlier: xr.DataTree | None = None,
    ) -> None:
        """The rule judges the `earlier` draws too, which the engine's chains continue."""
        self.engine, self.rule, self._earlier = engine, rule, earlier
        self.n_earlier = 0 if earlier is None else earlier["posterior"].sizes["draw"]
        self.verdict = Verdict("min_draws", 0, 0, rule.min_draws)
        self.result: xr.Dataset | None = None
        self.rounds, self._target, self._n_judged, self._is_faulty = 0, 0, 0, False
        self._max_seconds, self._deadline = max_seconds or np.inf, np.inf
        self._look_seconds = 0.0  # for each draw of a chain

    @property
    def n_draws(self) -> int:
        """The new draws after tuning that every chain has."""
        return min(max(min(self.engine.lengths) - self.engine.tune, 0), self._target)

    def rehearse(self) -> None:
        """Let the rule meet the variables now, and not fail on them after tuning."""
        self.rule._assess(
            self.engine.example().isel(draw=[0] * LEAST_DRAWS).drop_vars("draw", errors="ignore")
        )

    def until_stopped(self, progressbar: bool, n_draws: int | None = None) -> str:
        """Sample, and return why it ended. Given `n_draws`, the rule only judges the end."""
        try:
            with (
                _deferred_ctrl_c() as ctrl_c,
                self.engine.running(),
                _Bar(
                    bar_format="{desc}", miniters=0, mininterval=0.3, disable=not progressbar
                ) as bar,
            ):
                while not (reason := self._round(bar, ctrl_c, n_draws)):
                    pass
        except KeyboardInterrupt:
            reason = "interrupted"
        try:
            self._look()
        except KeyboardInterrupt:  # the draws matter more than a verdict on the last of them
            reason = "interrupted"
        return reason

    def _round(self, bar: tqdm, ctrl_c: threading.Event, n_draws: int | None) -> str | None:
        self.rounds += 1
        self._target = min(n_draws or self.n_draws + self.verdict.next_draws, self.engine.max_draws)
        for _ in self.engine.advance(self._target):
            if any(self.engine.lengths):  # the clock starts once compiling is over
                self._deadline = min(self._deadline, time.monotonic() + self._max_seconds)
            self._show(bar, self._target)
            if ctrl_c.is_set():
                return "interrupted"
            if self._is_out_of_time():
                return "max_seconds"
        self._look()
        self._show(bar, self._target)
        if self._target == n_draws:
            return "draws"
        if self.verdict and n_draws is None:
            return self.verdict.reason
        at_limit = self._target == self.engine.max_draws
        if self._is_hopeless() or (at_limit and self.verdict.reason == "unreliable"):
            return "unreliable"
        if at_limit or self._is_out_of_time():
            return "max_draws" if at_limit else "max_seconds"
        return None

    def _is_out_of_time(self) -> bool:
        """Leave time for the last look, which takes as much longer as the run has grown."""
        last_look = self._look_seconds * (self.n_earlier + self.n_draws)
        return time.monotonic() + last_look > self._deadline

    def _is_hopeless(self) -> bool:
        """Whether two looks in a row have found a fault that more draws should have mended."""
        diagnosis = Diagnosis() if self.result is None else diagnosis_of(self.result)
        n_chains = len(self.engine.lengths)
        is_frozen = diagnosis.is_unmixed and self.verdict.worst_ess < _FROZEN_ESS * n_chains
        was_faulty, self._is_faulty = self._is_faulty, diagnosis.is_lasting or is_frozen
        patience = PATIENCE if diagnosis.is_lasting else _PATIENCE_WITH_MODES
        return was_faulty and self._is_faulty and self._n_judged >= patience

    def _look(self) -> None:
        total, began = self.n_earlier + self.n_draws, time.monotonic()
        if total >= LEAST_DRAWS and total != self._n_judged:
            parts = [self._earlier, self.engine.so_far(self.n_draws) if self.n_draws else None]
            self.verdict, self.result = self.rule._assess(
                end_to_end([x for x in parts if x is not None])
            )
            self._n_judged, self._look_seconds = total, (time.monotonic() - began) / total

    def _show(self, bar: tqdm, target: int) -> None:
        tune, lengths, verdict = self.engine.tune, self.engine.lengths, self.verdict
        if min(lengths) < tune:
            tuned = sum(min(length, tune) for length in lengths)
            bar.desc = f"Tuning: {tuned:,} of {tune * len(lengths):,} steps"
        else:
            bar.desc = (
                f"Draws a chain: {self.n_earlier + self.n_draws:,} of {self.n_earlier + target:,}"
            )
        if np.isfinite(verdict.target_ess):
            bar.bar_format, bar.total = _BAR, max(verdict.target_ess, verdict.multi_ess)
            bar.n = bar.last_print_n = verdict.multi_ess
            bar.postfix = f"target {verdict.target_ess:,.0f}, worst {verdict.worst_ess:,.0f}"
        bar.update(0)
