"""Draw in rounds until a rule, a limit or the user says stop."""

import time
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from arviz_tavc.draws.reader import LEAST_DRAWS
from arviz_tavc.sampling.pymc_internals import Labels, Sampler, Stretch
from arviz_tavc.sampling.rule import StoppingRule, Verdict
from arviz_tavc.sampling.workers import Advance, running_chains

_BAR = "{desc} |{bar}| ESS {n:,.0f} of {total:,.0f}{postfix} [{elapsed}]"


class Run:
    """The draws so far, and what the rule makes of them."""

    def __init__(self, sampler: Sampler, rule: StoppingRule, max_seconds: float | None) -> None:
        self.sampler, self.rule, self.labels = sampler, rule, Labels(sampler.trace)
        self.chains: list[list[Stretch]] = [[] for _ in sampler.points]
        self.verdict = Verdict("min_draws", 0, 0, rule.min_draws)
        self.result: xr.Dataset | None = None
        self.rounds = 0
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
                running_chains(self.sampler, cores, context) as advance,
                tqdm(total=1, bar_format="{desc}", disable=not progressbar) as bar,
            ):
                while not (reason := self._round(advance, bar)):
                    pass
        except KeyboardInterrupt:
            reason = "interrupted"
        self._look()
        return reason

    def _round(self, advance: Advance, bar: tqdm) -> str | None:
        self.rounds += 1
        target = min(self.n_draws + self.verdict.next_draws, self.sampler.max_draws)
        for stretch in advance(self.sampler.tune + target):
            if stretch is not None:
                self.chains[stretch.chain].append(stretch)
                self._lengths[stretch.chain] += stretch.size
                # The clock starts with the first draws, as compiling is over by then.
                self._deadline = min(self._deadline, time.monotonic() + self._max_seconds)
            self._show(bar, target)
            if time.monotonic() > self._deadline:
                return "max_seconds"
        self._look()
        self._show(bar, target)
        if self.verdict:
            return self.verdict.reason
        return "max_draws" if target == self.sampler.max_draws else None

    def _look(self) -> None:
        n_draws = self.n_draws
        if n_draws >= LEAST_DRAWS and n_draws * len(self.chains) != self.verdict.n_draws:
            kept = slice(self.sampler.tune, self.sampler.tune + n_draws)
            arrays = {
                name: np.stack(
                    [np.concatenate([x.samples[name] for x in own])[kept] for own in self.chains]
                )
                for name in self.labels.dims
            }
            self.verdict, self.result = self.rule._assess(self.labels.dataset(arrays))

    def _show(self, bar: tqdm, target: int) -> None:
        tune, verdict = self.sampler.tune, self.verdict
        if min(self._lengths) < tune:
            tuned = sum(min(length, tune) for length in self._lengths)
            bar.set_description_str(f"Tuning: {tuned:,} of {tune * len(self.chains):,} steps")
            return
        if np.isfinite(verdict.target_ess):
            bar.bar_format, bar.total = _BAR, verdict.target_ess
            bar.n = min(verdict.multi_ess, verdict.target_ess)
            bar.set_postfix_str(f"worst {verdict.worst_ess:,.0f}", refresh=False)
        bar.set_description_str(f"Draws a chain: {self.n_draws:,} of {target:,}")
