"""Work on several cores, behind a progress bar."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # memory bandwidth and the GIL leave nothing to gain beyond this
_PATIENCE = 2  # seconds before a progress bar shows
_pool_in_use = threading.Lock()


def progress_bar(total: int, enabled: bool) -> Any:
    """A bar that shows itself only once the work has taken a while."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc="Reading draws",
        unit="block",
        delay=_PATIENCE,
        leave=False,
        disable=not enabled,
    )


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item], *, progressbar: bool
) -> Iterator[Result]:
    """Yield the results in order, so that sums of them do not depend on the number of threads."""
    if len(items) == 1 or not _pool_in_use.acquire(blocking=False):
        yield from map(function, items)  # nested or concurrent: the cores are taken
        return
    try:
        # BLAS gains little from threads on tall, thin blocks; a block for each core does better.
        threads = _n_threads()
        with (
            _blas().limit(limits=1),
            progress_bar(len(items), progressbar) as bar,
            ThreadPoolExecutor(threads) as pool,
        ):
            running: deque[Future[Result]] = deque()
            for submitted, item in enumerate(items, 1):
                running.append(pool.submit(function, item))
                while len(running) > (2 * threads if submitted < len(items) else 0):
                    yield running.popleft().result()
                    bar.update()
    finally:
        _pool_in_use.release()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _n_threads() -> int:
    """As many as BLAS may use, so that the user's limits on it hold here too."""
    allowed = [library.num_threads for library in _blas().lib_controllers]
    return min(*allowed, os.cpu_count() or 1, _MOST_THREADS)
