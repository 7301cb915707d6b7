"""PyMC's own step methods as an `Engine`: chains that can be paused, here or in worker processes.

The chains follow `pm.sample` step for step, so a seed gives the draws of `pm.sample(cores=1)`.
"""

import copy
import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from arviz_tavc.sampling import pymc_internals as pymc
from arviz_tavc.sampling.engine import SETTINGS, Request, settings_record
from arviz_tavc.sampling.pymc_internals import Point, cloudpickle, mcmc, pm

# A chain hands over its draws this often. Judgements: short segments keep the chains level for
# an early stop and the progress bar current, and long ones cost less to send.
_MAX_SEGMENT_SECONDS = 0.2
_MAX_SEGMENT_DRAWS = 100
_POLL_SECONDS = 0.1  # the longest wait for a worker before Ctrl-C and the clock are checked


class Segment(NamedTuple):
    """Consecutive draws of one chain, tuning included."""

    chain: int
    size: int
    samples: dict[str, np.ndarray]
    stats: list[dict[str, np.ndarray]]


# Brings every chain to a length, including tuning. It yields None while it waits for a worker.
Advance: TypeAlias = Callable[[int], Iterator[Segment | None]]


class PyMCEngine:
    def __init__(self, request: Request, starts: Sequence[Point] = ()) -> None:
        """The chains begin at `starts`, if there are any."""
        self._request = request
        self._sampler = Sampler(*pymc.set_up_steps(request, starts), request.max_draws)
        self._record = settings_record(request, pymc.describe_steps(self._sampler.step))
        self._context = pymc.process_context(request.mp_ctx, request.compile_kwargs)
        self._labels = pymc.Labels(self._sampler.trace)
        self._chains: list[list[Segment]] = [[] for _ in range(request.chains)]
        self.tune, self.max_draws = self._sampler.tune, request.max_draws
        self.lengths = [0] * request.chains
        if request.output["idata_kwargs"]:
            self.result(0, 0.0)  # a misspelt keyword fails now, while there is nothing to lose

    def example(self) -> xr.Dataset:
        return self._labels.dataset({k: x[None] for k, x in self._sampler.start().samples.items()})

    @contextmanager
    def running(self) -> Iterator[None]:
        cores = self._request.cores or pymc.default_cores()
        with _running_chains(self._sampler, cores, self._context) as self._advance:
            yield

    def advance(self, n_draws: int) -> Iterator[None]:
        for segment in self._advance(self.tune + n_draws):
            if segment is not None:
                self._chains[segment.chain].append(segment)
                self.lengths[segment.chain] += segment.size
            yield

    def so_far(self, n_draws: int) -> xr.DataTree:
        kept = slice(self.tune, self.tune + n_draws)

        def joined(parts: list[list[dict[str, np.ndarray]]], names: Any) -> dict[str, np.ndarray]:
            return {
                name: np.stack([np.concatenate([x[name] for x in own])[kept] for own in parts])
                for name in names
            }

        samples = [[segment.samples for segment in own] for own in self._chains]
        stats = [[pymc.hamiltonian_stats(segment.stats) for segment in own] for own in self._chains]
        return self._labels.run(joined(samples, self._labels.dims), joined(stats, stats[0][0]))

    def result(self, n_draws: int, seconds: float, plain: bool = False) -> Any:
        options: dict[str, Any] = self._request.output | {"quiet": self._request.quiet}
        if plain:
            options |= {"compute_convergence_checks": False, "idata_kwargs": {}, "quiet": True}
        options["idata_kwargs"] = dict(options["idata_kwargs"])
        data = self._sampler.to_arviz(self._chains, n_draws, seconds, **options)
        data.posterior.attrs[SETTINGS] = self._record
        return data


@dataclass
class Sampler:
    """A compiled model, and where each chain starts."""

    step: Any
    trace: Any  # an empty trace, which is copied for each segment
    points: Sequence[Point]
    rngs: Sequence[np.random.Generator]
    tune: int
    max_draws: int
    stepping: "Chain | None" = None  # the chain whose state the step now holds

    def new_trace(self, chain: int, capacity: int) -> Any:
        trace = copy.copy(self.trace)
        trace.samples = {}
        trace.setup(capacity, chain, self.step.stats_dtypes)
        return trace

    def start(self) -> Segment:
        """Return the first chain's initial point as a draw, which shows shapes and types."""
        trace = self.new_trace(0, 1)
        trace.record(self.points[0], [{} for _ in self.step.stats_dtypes], in_warmup=False)
        return Segment(0, 1, trace.samples, trace._stats)

    @contextmanager
    def restoring_step(self) -> Iterator[None]:
        """Restore the step's state on exit, so that it gives the same draws when used again."""
        if not _has_complete_state(self.step):  # then each chain has a copy
            yield
            return
        state = self.step.sampling_state
        try:
            yield
        finally:
            self.step.sampling_state = state

    def to_arviz(
        self, chains: Sequence[Sequence[Segment]], n_draws: int, seconds: float, **options: Any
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

    def _joined(self, chain: int, segments: Sequence[Segment], length: int) -> Any:
        def join(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
            return {key: np.concatenate([x[key] for x in parts])[:length] for key in parts[0]}

        trace = self.new_trace(chain, 0)
        trace.samples = join([segment.samples for segment in segments])
        trace._stats = [join(parts) for parts in zip(*(x.stats for x in segments), strict=True)]
        trace.draw_idx = trace.draws = length
        return trace


def _has_complete_state(step: Any) -> bool:
    """Whether `sampling_state` holds all of a step's state, so that chains can share the step."""
    potentials = pm.step_methods.hmc.quadpotential
    return all(
        type(method).__module__.startswith("pymc.")
        and not isinstance(getattr(method, "potential", None), potentials.QuadPotentialDiagAdaptExp)
        for method in pymc.flatten_steps(step)
    )


class Chain:
    """One chain, which can be paused. Chains take turns with one compiled step."""

    def __init__(self, sampler: Sampler, number: int) -> None:
        self._sampler, self.number, self.length = sampler, number, 0
        self._step, self._point = sampler.step, sampler.points[number]
        self._is_shared = _has_complete_state(self._step)
        if self._is_shared:
            self._state = self._step.sampling_state
        else:
            self._step = cloudpickle.loads(cloudpickle.dumps(self._step))

    def advance(self, target: int) -> Segment:
        """Return the next segment, on the way to a length of `target` including tuning."""
        step, tune = self._step, self._sampler.tune
        self._take_turn()
        if not self.length:
            self._begin()
        trace = self._sampler.new_trace(self.number, min(target - self.length, _MAX_SEGMENT_DRAWS))
        pause = time.monotonic() + _MAX_SEGMENT_SECONDS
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
        return Segment(self.number, len(trace), samples, trace._stats)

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


class _Failure(NamedTuple):
    pickled: bytes
    where: str


@contextmanager
def _running_chains(sampler: Sampler, cores: int, context: Any) -> Iterator[Advance]:
    """Divide the chains among worker processes, which cannot outlive this context."""
    n_chains = len(sampler.points)
    cores = min(cores, n_chains)
    if cores == 1 or multiprocessing.current_process().daemon:  # a daemon may have no children
        with sampler.restoring_step():
            chains = [Chain(sampler, number) for number in range(n_chains)]
            yield lambda target: _in_turns(chains, sampler.tune, target)
        return
    # A forked worker has the sampler already. Only cloudpickle can send what a notebook defines.
    inherited = sampler if context.get_start_method() == "fork" else None
    blas_threads = max(pymc.default_cores() // cores, 1)
    with ExitStack() as stack:
        pipes = []
        for first in range(cores):
            pipe, theirs = context.Pipe()
            arguments = (theirs, range(first, n_chains, cores), inherited, blas_threads)
            worker = context.Process(target=_serve, args=arguments, daemon=True)
            stack.callback(_kill, worker, pipe)
            with theirs:
                worker.start()
            pipes.append(pipe)
        if inherited is None:
            _send(pipes, cloudpickle.dumps(sampler))
        yield lambda target: _gather(pipes, target)


def _in_turns(chains: Sequence[Chain], tune: int, target: int) -> Iterator[Segment]:
    """Tune one chain after another, then keep them level, so that any stop finds all with draws."""
    for chain in chains:
        while chain.length < tune:
            yield chain.advance(tune)
    while (chain := min(chains, key=lambda chain: chain.length)).length < target:
        yield chain.advance(target)


def _gather(pipes: Sequence[Any], target: int) -> Iterator[Segment | None]:
    _send(pipes, target)
    busy = list(pipes)
    while busy:
        ready: list[Any] = wait(busy, _POLL_SECONDS)
        for pipe in ready:
            with _worker_alive():
                message = pipe.recv()
            if isinstance(message, _Failure):
                raise _unpickled(message)
            if message is None:
                busy.remove(pipe)
            else:
                yield message
        if not ready:
            yield None


def _send(pipes: Sequence[Any], message: Any) -> None:
    with _worker_alive():
        for pipe in pipes:
            pipe.send(message)


@contextmanager
def _worker_alive() -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError) as error:
        raise RuntimeError(
            "A worker process died. It may have run out of memory; or, where workers are not "
            "forked, a script lacks the guard `if __name__ == '__main__':`. Try cores=1."
        ) from error


def _unpickled(failure: _Failure) -> BaseException:
    try:
        error = cloudpickle.loads(failure.pickled)
    except Exception:
        error = RuntimeError("A chain failed.")
    error.add_note(f"In a worker process:\n{failure.where}")
    return error


def _kill(worker: Any, pipe: Any) -> None:
    """Kill a worker. Its draws have been received, so nothing is lost."""
    if worker.pid is not None:
        worker.kill()
        worker.join()
    pipe.close()


def _serve(pipe: Any, numbers: range, inherited: Sampler | None, blas_threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    threading.Thread(target=_die_with_parent, daemon=True).start()
    try:
        sampler = inherited or cloudpickle.loads(pipe.recv())
        if inherited is None:  # as in PyMC, which finds that MKL cannot be limited after a fork
            threadpool_limits(blas_threads)
        chains = [Chain(sampler, number) for number in numbers]
        while True:
            for segment in _in_turns(chains, sampler.tune, pipe.recv()):
                pipe.send(segment)
            pipe.send(None)
    except BaseException as error:
        pipe.send(_Failure(_pickled(error), traceback.format_exc()))
        threading.Event().wait()  # the parent would take an exit for a crash


def _pickled(error: BaseException) -> bytes:
    try:
        return cloudpickle.dumps(error)
    except Exception:
        return b""


def _die_with_parent() -> None:
    """End this worker when its parent ends, even if the parent was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
