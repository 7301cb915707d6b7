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

from arviz_tavc.draws.reader import LEAST_DRAWS
from arviz_tavc.health.record import health_of
from arviz_tavc.health.verdict import Health
from arviz_tavc.sampling.pymc_internals import Labels, Sampler, Stretch, hamiltonian_stats
from arviz_tavc.sampling.rule import PATIENCE, StoppingRule, Verdict
from arviz_tavc.sampling.workers import Advance, running_chains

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

    def __init__(self, sampler: Sampler, rule: StoppingRule, max_seconds: float | None) -> None:
        self.sampler, self.rule, self.labels = sampler, rule, Labels(sampler.trace)
        self.chains: list[list[Stretch]] = [[] for _ in sampler.points]
        self.verdict = Verdict("min_draws", 0, 0, rule.min_draws)
        self.result: xr.Dataset | None = None
        self.rounds, self._is_faulty = 0, False
        self._lengths = [0] * len(self.chains)
        self._max_seconds, self._deadline = max_seconds or np.inf, np.inf

    @property
    def n_draws(self) -> int:
        """The draws after tuning that every chain has."""
        return max(min(self._lengths) - self.sampler.tune, 0)

    def rehearse(self) -> None:
        """Let the rule meet the variables now, and not fail on them after tuning."""
        start = self.sampler.start().samples
        arrays = {name: np.repeat(x[None], LEAST_DRAWS, axis=1) for name, x in start.items()}
        self.rule.check(self.labels.dataset(arrays))

    def until_stopped(self, cores: int, context: Any, progressbar: bool) -> str:
        """Sample, and return why it ended."""
        try:
            with (
                _deferred_ctrl_c() as ctrl_c,
                running_chains(self.sampler, cores, context) as advance,
                _Bar(
                    bar_format="{desc}", miniters=0, mininterval=0.3, disable=not progressbar
                ) as bar,
            ):
                while not (reason := self._round(advance, bar, ctrl_c)):
                    pass
        except KeyboardInterrupt:
            reason = "interrupted"
        self._look()
        return reason

    def _round(self, advance: Advance, bar: tqdm, ctrl_c: threading.Event) -> str | None:
        self.rounds += 1
        target = min(self.n_draws + self.verdict.next_draws, self.sampler.max_draws)
        for stretch in advance(self.sampler.tune + target):
            if stretch is not None:
                self.chains[stretch.chain].append(stretch)
                self._lengths[stretch.chain] += stretch.size
                # The clock starts with the first draws, as compiling is over by then.
                self._deadline = min(self._deadline, time.monotonic() + self._max_seconds)
            self._show(bar, target)
            if ctrl_c.is_set():
                return "interrupted"
            if time.monotonic() > self._deadline:
                return "max_seconds"
        self._look()
        self._show(bar, target)
        if self.verdict:
            return self.verdict.reason
        at_limit = target == self.sampler.max_draws
        if self._is_hopeless() or (at_limit and self.verdict.reason == "unreliable"):
            return "unreliable"
        return "max_draws" if at_limit else None

    def _is_hopeless(self) -> bool:
        """Whether two looks in a row have found a fault that more draws should have mended."""
        health = Health() if self.result is None else health_of(self.result)
        is_frozen = health.is_unmixed and self.verdict.worst_ess < _FROZEN_ESS * len(self.chains)
        was_faulty, self._is_faulty = self._is_faulty, health.is_lasting or is_frozen
        patience = PATIENCE if health.is_lasting else _PATIENCE_WITH_MODES
        return was_faulty and self._is_faulty and self.n_draws >= patience

    def _look(self) -> None:
        n_draws = self.n_draws
        if n_draws >= LEAST_DRAWS and n_draws * len(self.chains) != self.verdict.n_draws:
            kept = slice(self.sampler.tune, self.sampler.tune + n_draws)

            def joined(parts: list[list[dict[str, np.ndarray]]]) -> dict[str, np.ndarray]:
                return {
                    name: np.stack([np.concatenate([x[name] for x in own])[kept] for own in parts])
                    for name in parts[0][0]
                }

            names = self.labels.dims
            samples = [[{key: x.samples[key] for key in names} for x in own] for own in self.chains]
            stats = [[hamiltonian_stats(x.stats) for x in own] for own in self.chains]
            run = self.labels.run(joined(samples), joined(stats))
            self.verdict, self.result = self.rule._assess(run)

    def _show(self, bar: tqdm, target: int) -> None:
        tune, verdict = self.sampler.tune, self.verdict
        if min(self._lengths) < tune:
            tuned = sum(min(length, tune) for length in self._lengths)
            bar.desc = f"Tuning: {tuned:,} of {tune * len(self.chains):,} steps"
        else:
            bar.desc = f"Draws a chain: {self.n_draws:,} of {target:,}"
        if np.isfinite(verdict.target_ess):
            bar.bar_format, bar.total = _BAR, max(verdict.target_ess, verdict.multi_ess)
            bar.n = bar.last_print_n = verdict.multi_ess
            bar.postfix = f"target {verdict.target_ess:,.0f}, worst {verdict.worst_ess:,.0f}"
        bar.update(0)
