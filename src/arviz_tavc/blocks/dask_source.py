"""Block access to Dask arrays: each task reduces its own draws, on the user's scheduler."""

import sys
from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback

from arviz_tavc.blocks.chains import Block, Partial, add
from arviz_tavc.blocks.parallel import one_blas_thread, progress_bar
from arviz_tavc.blocks.source import Source, split, tiles

# These trade the memory of a task, or of the client, for the scheduler's overhead.
_MAX_TASK_VALUES = 2**23  # 64 MB
_MAX_GATHERED_SUMS = 32  # partial results that the client adds up itself
_FAN_IN = 8  # partial results that one task adds up


class DaskSource(Source):
    """A source with at least one Dask-backed variable."""

    @cached_property
    def array(self) -> Any:
        """All the columns as one lazy (chain, draw, param) array of float64."""
        flat = []
        for array, columns in self.parts:
            if not dask.is_dask_collection(array):
                array = da.from_array(
                    array, name=False, meta=np.empty(0, array.dtype), asarray=True
                )
            array = array.reshape(*array.shape[:2], -1)
            flat.append(array if len(columns) == array.shape[2] else array[..., columns])
        return da.concatenate([array.astype(float) for array in flat], axis=2)

    def read(self, chains: slice, draws: slice) -> np.ndarray:
        return self.array[chains, draws].compute()

    def total(self, kernel: Callable[[Block], Partial], overlap: int = 0) -> Partial:
        self._warn_of_large_overlap(overlap)
        sums = list(self._tasks(kernel, overlap))
        while len(sums) > _MAX_GATHERED_SUMS:
            sums = [
                _delayed(_add_all)(*sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)
            ]
        return _add_all(*_compute(sums, self.progressbar))

    def map_column_chunks(self, function: Callable[[Source], Any], width: int) -> list[Any]:
        """Give each task all the draws of `width` columns."""
        array = self.array[:, : self.lengths.max()].rechunk((-1, -1, width))
        task = _delayed(partial(_on_chunk, function, self.lengths), "tavc-chunk")
        return list(_compute([*map(task, array.to_delayed().ravel())], self.progressbar))

    def _tasks(self, kernel: Callable[[Block], Any], overlap: int) -> Iterator[Any]:
        """Yield a task for each chunk. It also gets the first draws of later chunks, as overlap."""
        array = self.array.rechunk(self._chunks(overlap))
        pieces = array.to_delayed()[..., 0]
        chain_edges, draw_edges = (np.cumsum([0, *sizes]).tolist() for sizes in array.chunks[:2])
        for i, j in np.ndindex(pieces.shape):
            lengths = self.lengths[chain_edges[i] : chain_edges[i + 1]]
            if draw_edges[j] >= lengths.max():
                continue  # padding only
            heads = [
                _delayed(_head)(pieces[i, k], draw_edges[j + 1] + overlap - draw_edges[k])
                for k in range(j + 1, pieces.shape[1])
                if draw_edges[k] < draw_edges[j + 1] + overlap
            ]
            task = partial(_piece_total, kernel, overlap, lengths, chain_edges[i], draw_edges[j])
            yield _delayed(task, "tavc-block")(pieces[i, j], *heads)

    def _chunks(self, overlap: int) -> tuple[Any, Any, int]:
        """Keep the user's chunks, unless they are too large for a task or small for the overlap."""
        chain_chunks, draw_chunks, _ = self.array.chunks
        rows = max(_MAX_TASK_VALUES // self.n_params, 1)
        wanted = max(min(max(draw_chunks), rows), min(overlap, sum(draw_chunks)))
        together = max(rows // wanted, 1)
        return (
            chain_chunks if max(chain_chunks) <= together and all(chain_chunks) else together,
            draw_chunks if max(draw_chunks) == wanted and all(draw_chunks) else wanted,
            -1,
        )


def _delayed(function: Callable[..., Any], name: str | None = None) -> Any:
    return dask.delayed(
        function, name=name and f"{name}-{id(function):x}", pure=False, traverse=False
    )


def _on_chunk(function: Callable[[Source], Any], lengths: np.ndarray, values: np.ndarray) -> Any:
    with one_blas_thread():  # the scheduler already uses every core
        return function(Source.of(values, lengths))


def _head(values: np.ndarray, n_draws: int) -> np.ndarray:
    return values[:, :n_draws].copy()  # a view would keep the whole chunk alive


def _add_all(*partials: Any) -> Any:
    return reduce(add, partials)


def _piece_total(
    kernel: Callable[[Block], Any],
    overlap: int,
    lengths: np.ndarray,
    first_chain: int,
    start: int,
    owned: np.ndarray,
    *heads: np.ndarray,
) -> Any:
    """Add up the kernel over the blocks of one chunk, whose overlap is in `heads`."""
    values = np.concatenate([owned, *heads], axis=1) if heads else owned
    remaining = np.maximum(lengths - start, 0)

    def blocks() -> Iterator[Block]:
        for chains, draws in tiles(remaining, rows=int(remaining.sum())):
            size, length = min(draws.stop, owned.shape[1]), int(lengths[chains.start])
            whole = Block(values[chains, draws], size, start, length, first_chain + chains.start)
            yield from split(whole, overlap)

    return reduce(add, map(kernel, blocks()))


def _is_inside_a_task() -> bool:
    try:
        return "distributed" in sys.modules and bool(sys.modules["distributed"].get_worker())
    except ValueError:
        return False


def _compute(tasks: list[Any], progressbar: bool) -> Any:
    """Run the tasks on the user's scheduler, and return their results."""
    if _is_inside_a_task():  # waiting for futures would hold the thread that they need
        return dask.compute(*tasks)
    client = getattr(dask.base.get_scheduler(collections=tasks), "__self__", None)
    with progress_bar(len(tasks), progressbar) as bar:
        if hasattr(client, "gather"):
            from distributed import as_completed

            futures = client.compute(tasks)  # type: ignore[union-attr]
            for _ in as_completed(futures):
                bar.update()
            return client.gather(futures)  # type: ignore[union-attr]
        keys = {task.key for task in tasks}
        with Callback(posttask=lambda key, *_: bar.update(key in keys)):
            return dask.compute(*tasks)
