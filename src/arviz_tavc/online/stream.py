"""What every streaming estimator shares: intake, result, history, and saving."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, Self

import numpy as np
import xarray as xr

from arviz_tavc._messages import check_count, check_keywords, check_probability
from arviz_tavc.analysis.covariance import MAX_PARAMS, check_width
from arviz_tavc.checks.verdict import diagnosis_of
from arviz_tavc.estimators.base import Estimate
from arviz_tavc.inputs.draws import LEAST_DRAWS
from arviz_tavc.inputs.sampler_stats import ChainStats, RunMetadata
from arviz_tavc.inputs.selection import Selection
from arviz_tavc.online import saving
from arviz_tavc.online.history import over_draws
from arviz_tavc.online.intake import ChainName, Columns, Rows, by_chain, read_rows
from arviz_tavc.online.pooling import Pool, find_copies, pool
from arviz_tavc.online.tally import Piece
from arviz_tavc.online.track import Plan, State, Track
from arviz_tavc.results.matrix import tavc_result

_SELECTION = [f.name for f in fields(Selection) if f.name not in ("ensemble", "progressbar")]


class Stream(ABC):
    """A streaming estimator. A subclass says how a chain's state advances, and what it gives."""

    _method: str
    _sampler: Mapping[ChainName, ChainStats] = {}  # replaced, never changed; old pickles lack it

    def __init__(
        self,
        options: dict[str, Any],
        *,
        history: bool = True,
        max_params: int = MAX_PARAMS,
        **selection: Any,
    ) -> None:
        """`options` are the subclass's own keywords, from which a saved state builds it again."""
        check_count("max_params", max_params)
        check_keywords(selection, [*options, "history", "max_params", *_SELECTION])
        self._options: dict[str, Any] = (
            options | {"history": bool(history), "max_params": max_params} | selection
        )
        self._selection = Selection(**selection)
        self._columns: Columns | None = None
        self._plan: Plan | None = None
        self._tracks: dict[ChainName, Track] = {}

    @abstractmethod
    def _advance(self, state: State, piece: Piece) -> State:
        """Return the estimator's own entries of a chain's state, after one more piece.

        They are new numeric arrays, absent from `state` at the first piece.
        """

    @abstractmethod
    def _estimate(self, pooled: Pool) -> Estimate:
        """Return the TAVC of the whitened draws; at least one column is usable."""

    def _read(self, data: Any, chain: Any, one_draw: bool) -> Rows:
        """Read a block. A subclass may append columns of its own to the values."""
        return read_rows(data, self._selection, self._columns, chain=chain, one_draw=one_draw)

    def _build(self, pooled: Pool) -> xr.Dataset:
        """Return the result, with its warnings recorded but not yet issued."""
        estimate = self._estimate(pooled) if pooled.moments.basis.rank else None
        return tavc_result(pooled.analyse(self._method, estimate, self._nonlinear_mcse(pooled)))

    def _nonlinear_mcse(self, pooled: Pool) -> np.ndarray | None:
        """Return the MCSE of each nonlinear Deterministic, where those are left out."""
        return None

    @property
    def n_draws(self) -> int:
        """The number of draws so far, over all chains."""
        return sum(self.lengths.values())

    @property
    def lengths(self) -> dict[ChainName, int]:
        """The number of draws so far in each chain, by its name."""
        return {name: track.length for name, track in self._tracks.items()}

    def update(self, block: Any, *, chain: ChainName | None = None) -> Self:
        """Add the next draws. A block that is rejected leaves the state as it was.

        Parameters
        ----------
        block : InferenceData, DataTree, Dataset, DataArray, dict or array
            Arrays are ``(chain, draw, ...)``, and a 1-D array is one chain. Labelled draws go to
            the chains that their ``chain`` coordinate names.
        chain : int or str, optional
            The one chain that the block belongs to. Arrays are then ``(draw, ...)``.

        Returns
        -------
        self
        """
        return self._take(self._read(block, chain, one_draw=False))

    def update_one(self, draw: Any, *, chain: ChainName | None = None) -> Self:
        """Add one draw, as :meth:`update` adds a block.

        Parameters
        ----------
        draw : Dataset, DataArray, dict, array or number
            Arrays are ``(chain, ...)``, and a number is the draw of the only chain.
        chain : int or str, optional
            The one chain that the draw belongs to. Arrays then have the variables' own shapes.

        Returns
        -------
        self
        """
        return self._take(self._read(draw, chain, one_draw=True))

    def result(self) -> xr.Dataset:
        """Return the estimate from all draws so far, as :func:`tavc` would label it."""
        result = self._quiet_result()
        diagnosis_of(result).warn()
        return result

    def history(self, prob: float = 0.95) -> xr.Dataset:
        """Return the estimates against run length, up to the length of the shortest chain.

        Parameters
        ----------
        prob : float
            The confidence level of the region whose size is given.

        Returns
        -------
        Dataset
            Over ``draw``, the length of each chain, which grows geometrically from 32: ``mean``,
            ``mcse``, ``ess`` and ``tavc_sd`` of each parameter, and ``multi_ess``, ``worst_ess``,
            ``rank``, ``dof``, ``volume``, ``log_volume``, ``radius`` and ``n_draws``.
        """
        check_probability("prob", prob)
        if not self._options["history"]:
            raise ValueError("No history was kept. Build the estimator with history=True.")
        now, tracks = self._quiet_result(), [self._tracks[name] for name in self._in_order()]
        shortest = min(tracks, key=lambda track: track.length)
        lengths = [int(state["n"]) for state in shortest.checkpoints]
        results = {n: self._result_of([track.at(n) for track in tracks]) for n in lengths}
        if all(track.length == shortest.length for track in tracks):
            results[shortest.length] = now
        return over_draws(results, now, prob)

    def to_dataset(self) -> xr.Dataset:
        """Return the whole state as a versioned Dataset, which netCDF can hold."""
        state = (self._options, self._columns, self._plan, self._tracks, self._sampler)
        return saving.to_dataset(saving.Saved(type(self).__name__, *state))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, **functions: Any) -> Self:
        """Go on from a state that :meth:`to_dataset` returned.

        Parameters
        ----------
        dataset : Dataset
        **functions
            A Dataset holds no code, so an option such as ``transform`` must be given again.
        """
        saved = saving.from_dataset(dataset, cls.__name__)
        unsaved = {name for name, x in saved.options.items() if isinstance(x, saving.Unsaved)}
        if unsaved != set(functions):
            raise TypeError(
                "from_dataset takes exactly the options that were functions, as a Dataset holds "
                f"no code: {sorted(unsaved)}. Got {sorted(functions)}."
            )
        stream = cls(**saved.options | functions)
        stream._columns, stream._plan, stream._tracks = saved.columns, saved.plan, saved.tracks
        stream._sampler = saved.sampler
        return stream

    def __repr__(self) -> str:
        n_params = self._plan.n_params if self._plan else 0
        return (
            f"<{type(self).__name__} ({self._method}): {self.n_draws:,} draws of "
            f"{n_params} parameters in {len(self._tracks)} chains>"
        )

    def _take(self, rows: Rows) -> Self:
        if self._plan is None:
            check_width(len(rows.columns.labels), self._options["max_params"])
        if not rows.values.size:
            return self
        plan, tracks = self._plan or Plan.of(len(rows.columns.labels)), self._tracks.copy()
        sampler = dict(self._sampler)
        for i, (name, values) in enumerate(by_chain(rows, list(tracks)).items()):
            track = tracks.get(name) or Track.empty(values.shape[1])
            if rows.stats:
                own = {key: x[i, : len(values)] for key, x in rows.stats.items()}
                sampler[name] = sampler.get(name, ChainStats()).extended(own, track.length)
            tracks[name] = track.extend(values, plan, self._advance, self._options["history"])
        self._columns, self._plan, self._tracks = rows.columns, plan, tracks
        self._sampler = sampler
        return self

    def _in_order(self) -> list[ChainName]:
        """The order in which the chains first arrived must not show, even in the rounding."""
        return sorted(self._tracks, key=lambda name: (isinstance(name, str), name))

    def _quiet_result(self) -> xr.Dataset:
        longest = max(self.lengths.values(), default=0)
        if self._plan is None or longest < LEAST_DRAWS:
            raise ValueError(
                f"An estimate needs a chain of at least {LEAST_DRAWS} draws; the longest has "
                f"{longest}. Call update with more."
            )
        names = self._in_order()
        return self._result_of([self._tracks[x].settled(self._plan, self._advance) for x in names])

    def _result_of(self, tracks: Sequence[Track]) -> xr.Dataset:
        """From settled records, in their order."""
        if self._columns is None or self._plan is None:
            raise ValueError("There are no draws yet.")
        names = self._in_order()
        copies = {} if self._selection.ensemble else find_copies(tracks, self._plan)
        counted = [i for i in range(len(tracks)) if i not in copies]
        sampler = [self._sampler.get(names[i], ChainStats()) for i in counted]
        metadata = RunMetadata(sampler, [(names[i], names[j]) for i, j in copies.items()])
        tracks, leave_out = [tracks[i] for i in counted], self._method == "auto"
        return self._build(pool(tracks, self._columns, self._plan, metadata, leave_out))
