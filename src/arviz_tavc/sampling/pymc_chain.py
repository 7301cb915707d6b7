"""Chains of PyMC's step methods that can be paused.

They follow `pm.sample` step for step, so that a seed gives the draws of `pm.sample(cores=1)`.
"""

import copy
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from arviz_tavc.sampling.pymc_internals import cloudpickle, flatten_steps, mcmc, pm

_STRETCH_SECONDS, _STRETCH_DRAWS = 0.2, 100  # short, so that chains are level when a fault comes


class Stretch(NamedTuple):
    """Consecutive draws of one chain, tuning included."""

    chain: int
    size: int
    samples: dict[str, np.ndarray]
    stats: list[dict[str, np.ndarray]]


@dataclass
class Sampler:
    """A compiled model, and where each chain starts."""

    step: Any
    trace: Any  # an empty one, to copy
    points: Sequence[dict[str, np.ndarray]]
    rngs: Sequence[np.random.Generator]
    tune: int
    max_draws: int
    stepping: "Chain | None" = None  # whose state the step holds

    def new_trace(self, chain: int, capacity: int) -> Any:
        trace = copy.copy(self.trace)
        trace.samples = {}
        trace.setup(capacity, chain, self.step.stats_dtypes)
        return trace

    def start(self) -> Stretch:
        """Return the first chain's initial point as a draw, which shows shapes and types."""
        trace = self.new_trace(0, 1)
        trace.record(self.points[0], [{} for _ in self.step.stats_dtypes], in_warmup=False)
        return Stretch(0, 1, trace.samples, trace._stats)

    @contextmanager
    def untouched(self) -> Iterator[None]:
        """Leave a user's step as it came, so that it gives the same draws when used again."""
        if not _hands_over_its_state(self.step):  # then each chain has a copy
            yield
            return
        state = self.step.sampling_state
        try:
            yield
        finally:
            self.step.sampling_state = state

    def to_arviz(
        self, chains: Sequence[Sequence[Stretch]], n_draws: int, seconds: float, **options: Any
    ) -> Any:
        """Return the first `n_draws` after tuning as `pm.sample` would, with its checks."""
        tune, length = self.tune, self.tune + n_draws
        if not n_draws:  # PyMC refuses to convert an empty trace, so cut one down
            tune, length = 0, len(chains)
            chains = [[self.start()] * length] * len(chains)
            options |= {"compute_convergence_checks": False, "quiet": True}
        traces = [self._joined(i, own, length) for i, own in enumerate(chains)]
        data = mcmc._sample_return(
            run=None,
            traces=traces,
            tune=tune,
            t_sampling=seconds,
            return_inferencedata=True,
            model=self.trace.model,
            **options,
        )
        return data if n_draws else data.isel(draw=slice(0))

    def _joined(self, chain: int, stretches: Sequence[Stretch], length: int) -> Any:
        def join(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
            return {key: np.concatenate([x[key] for x in parts])[:length] for key in parts[0]}

        trace = self.new_trace(chain, 0)
        trace.samples = join([stretch.samples for stretch in stretches])
        trace._stats = [join(parts) for parts in zip(*(x.stats for x in stretches), strict=True)]
        trace.draw_idx = trace.draws = length
        return trace


def _hands_over_its_state(step: Any) -> bool:
    """Whether `sampling_state` is all there is to a step, so that chains can take turns with it."""
    potentials = pm.step_methods.hmc.quadpotential
    return all(
        type(method).__module__.startswith("pymc.")
        and not isinstance(getattr(method, "potential", None), potentials.QuadPotentialDiagAdaptExp)
        for method in flatten_steps(step)
    )


class Chain:
    """One chain, which can be paused. Chains take turns with one compiled step."""

    def __init__(self, sampler: Sampler, number: int) -> None:
        self._sampler, self.number, self.length = sampler, number, 0
        self._step, self._point = sampler.step, sampler.points[number]
        self._is_shared = _hands_over_its_state(self._step)
        if self._is_shared:
            self._state = self._step.sampling_state
        else:
            self._step = cloudpickle.loads(cloudpickle.dumps(self._step))

    def advance(self, target: int) -> Stretch:
        """Step for a moment, towards a length of `target` with tuning."""
        step, tune = self._step, self._sampler.tune
        self._take_turn()
        if not self.length:
            self._begin()
        trace = self._sampler.new_trace(self.number, min(target - self.length, _STRETCH_DRAWS))
        pause = time.monotonic() + _STRETCH_SECONDS
        for i in range(self.length, self.length + trace.draws):
            if i == tune:
                step.stop_tuning()
            self._point, stats = step.step(self._point)
            trace.record(self._point, stats, in_warmup=i < tune)
            if time.monotonic() > pause:
                break
        trace.close()
        self.length += len(trace)
        samples = {name: values.copy() for name, values in trace.samples.items()}
        return Stretch(self.number, len(trace), samples, trace._stats)

    def _take_turn(self) -> None:
        last, self._sampler.stepping = self._sampler.stepping, self
        if self._is_shared and last is not None and last is not self:
            last._state = last._step.sampling_state
            self._step.sampling_state = self._state

    def _begin(self) -> None:
        step, sampler = self._step, self._sampler
        if hasattr(step, "setup_chain"):
            step.setup_chain(sampler.rngs[self.number], sampler.tune, sampler.max_draws)
        else:
            step.set_rng(sampler.rngs[self.number])
        step.tune = bool(sampler.tune)
        if hasattr(step, "reset_tuning"):
            step.reset_tuning()
        if hasattr(step, "iter_count"):
            step.iter_count = 0
