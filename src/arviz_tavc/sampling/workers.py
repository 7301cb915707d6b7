"""Run chains in worker processes that cannot outlive the call, or in this process."""

import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import wait
from typing import Any, NamedTuple, TypeAlias

from threadpoolctl import threadpool_limits

from arviz_tavc.sampling.pymc_chain import Chain, Sampler, Stretch
from arviz_tavc.sampling.pymc_internals import cloudpickle, default_cores

# Bring every chain to a length, tuning included. None is yielded when there is no news for a while.
Advance: TypeAlias = Callable[[int], Iterator[Stretch | None]]

_PATIENCE = 0.1  # seconds


class _Failure(NamedTuple):
    pickled: bytes
    where: str


@contextmanager
def running_chains(sampler: Sampler, cores: int, context: Any) -> Iterator[Advance]:
    """Share the chains out among the cores. Each stays with its worker."""
    n_chains = len(sampler.points)
    cores = min(cores, n_chains)
    if cores == 1 or multiprocessing.current_process().daemon:  # a daemon may have no children
        with sampler.untouched():
            chains = [Chain(sampler, number) for number in range(n_chains)]
            yield lambda target: _in_turns(chains, sampler.tune, target)
        return
    # A forked worker has the sampler already. Only cloudpickle can send what a notebook defines.
    inherited = sampler if context.get_start_method() == "fork" else None
    blas_threads = max(default_cores() // cores, 1)
    with ExitStack() as stack:
        pipes = []
        for first in range(cores):
            pipe, theirs = context.Pipe()
            arguments = (theirs, range(first, n_chains, cores), inherited, blas_threads)
            worker = context.Process(target=_serve, args=arguments, daemon=True)
            stack.callback(_end, worker, pipe)
            with theirs:
                worker.start()
            pipes.append(pipe)
        if inherited is None:
            _tell(pipes, cloudpickle.dumps(sampler))
        yield lambda target: _gather(pipes, target)


def _in_turns(chains: Sequence[Chain], tune: int, target: int) -> Iterator[Stretch]:
    """Tune one chain after another, then keep them level, so that any stop finds all with draws."""
    for chain in chains:
        while chain.length < tune:
            yield chain.advance(tune)
    while (chain := min(chains, key=lambda chain: chain.length)).length < target:
        yield chain.advance(target)


def _gather(pipes: Sequence[Any], target: int) -> Iterator[Stretch | None]:
    _tell(pipes, target)
    busy = list(pipes)
    while busy:
        ready: list[Any] = wait(busy, _PATIENCE)
        for pipe in ready:
            with _worker_alive():
                message = pipe.recv()
            if isinstance(message, _Failure):
                raise _rebuilt(message)
            if message is None:
                busy.remove(pipe)
            else:
                yield message
        if not ready:
            yield None


def _tell(pipes: Sequence[Any], message: Any) -> None:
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


def _rebuilt(failure: _Failure) -> BaseException:
    try:
        error = cloudpickle.loads(failure.pickled)
    except Exception:
        error = RuntimeError("A chain failed.")
    error.add_note(f"In a worker process:\n{failure.where}")
    return error


def _end(worker: Any, pipe: Any) -> None:
    """A worker has sent all that is worth having, so it need not be asked nicely."""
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
            for stretch in _in_turns(chains, sampler.tune, pipe.recv()):
                pipe.send(stretch)
            pipe.send(None)
    except BaseException as error:
        pipe.send(_Failure(_pickled(error), traceback.format_exc()))
        threading.Event().wait()  # leaving now could be taken for a crash


def _pickled(error: BaseException) -> bytes:
    try:
        return cloudpickle.dumps(error)
    except Exception:
        return b""


def _die_with_parent() -> None:
    """Even a parent that is killed outright leaves no worker."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
