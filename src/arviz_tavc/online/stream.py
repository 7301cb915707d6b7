"""What the streaming estimators share: taking blocks, the result, its history, and saving."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from arviz_tavc._messages import check_count, check_keywords, check_probability
from arviz_tavc.analysis.covariance import MAX_PARAMS, check_width
from arviz_tavc.checks.verdict import diagnosis_of
from arviz_tavc.diagnostics.joint import confidence_region
from arviz_tavc.inputs.draws import MIN_DRAWS, Draws, read_draws
from arviz_tavc.inputs.sampler_stats import ChainStats, RunMetadata
from arviz_tavc.inputs.selection import Selection
from arviz_tavc.online import saving
from arviz_tavc.online.chain_state import ChainState, Piece, Snapshot, StoragePlan
from arviz_tavc.online.intake import ChainName, Columns, Rows, by_chain, read_rows
from arviz_tavc.online.pooling import Pool, find_copies, pool

# What a stream applies to each block.
_BLOCK_KEYWORDS = [f.name for f in fields(Selection) if f.name not in ("ensemble", "progressbar")]
# The variables of the history that are one number for each length.
_JOINT_VARS = ("multi_ess", "worst_ess", "rank", "dof", "n_draws", "volume", "log_volume", "radius")


class Stream(ABC):
    """A streaming estimator. A subclass updates its own sums, and builds a result from them.

    Pickles hold the instance attributes by name. `_tracks` has the `ChainState` of each chain.
    """

    _method: str
    _sampler: Mapping[ChainName, ChainStats] = {}  # a default, as older pickles lack it

    def __init__(
        self,
        options: dict[str, Any],
        *,
        history: bool = True,
        max_params: int = MAX_PARAMS,
        **selection: Any,
    ) -> None:
        """`options` are the subclass's own keywords, which a saved state passes to it again."""
        check_count("max_params", max_params)
        check_keywords(selection, [*options, "history", "max_params", *_BLOCK_KEYWORDS])
        self._options: dict[str, Any] = (
            options | {"history": bool(history), "max_params": max_params} | selection
        )
        self._selection = Selection(**selection)
        self._columns: Columns | None = None
        self._plan: StoragePlan | None = None
        self._tracks: dict[ChainName, ChainState] = {}

    @abstractmethod
    def _advance(self, snapshot: Snapshot, piece: Piece) -> Snapshot:
        """Return the estimator's own entries of a chain's snapshot, after one more piece.

        They must be new numeric arrays. At the first piece, `snapshot` does not have them yet.
        """

    @abstractmethod
    def _build(self, pooled: Pool) -> xr.Dataset:
        """Return the result, with its warnings recorded but not yet issued."""

    def _read(self, data: Any, chain: Any, one_draw: bool) -> Rows:
        """Read a block. A subclass may append columns of its own to the values."""
        return read_rows(data, self._selection, self._columns, chain=chain, one_draw=one_draw)

    @property
    def n_draws(self) -> int:
        """The number of draws so far, over all chains."""
        return sum(self.lengths.values())

    @property
    def lengths(self) -> dict[ChainName, int]:
        """The number of draws so far in each chain, by its name."""
        return {name: chain.length for name, chain in self._tracks.items()}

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
        now, chains = self._quiet_result(), [self._tracks[name] for name in self._sorted_names()]
        shortest = min(chains, key=lambda chain: chain.length)
        lengths = [int(snapshot["n"]) for snapshot in shortest.checkpoints]
        results = {n: self._result_of([chain.at(n) for chain in chains]) for n in lengths}
        if all(chain.length == shortest.length for chain in chains):
            results[shortest.length] = now
        return _history_dataset(results, now, prob)

    def to_dataset(self) -> xr.Dataset:
        """Return the whole state as a versioned Dataset, which netCDF can hold."""
        state = (self._options, self._columns, self._plan, self._tracks, self._sampler)
        return saving.to_dataset(saving.Saved(type(self).__name__, *state))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, **functions: Any) -> Self:
        """Resume from a state that :meth:`to_dataset` returned.

        Parameters
        ----------
        dataset : Dataset
        **functions
            A Dataset holds no code, so ``transform`` or a ``basis`` function must be given again.
        """
        saved = saving.from_dataset(dataset, cls.__name__)
        unsaved = {
            name for name, x in saved.options.items() if isinstance(x, saving.UnsavedFunction)
        }
        if unsaved != set(functions):
            raise TypeError(
                "from_dataset takes exactly the options that were functions, as a Dataset holds "
                f"no code: {sorted(unsaved)}. Got {sorted(functions)}."
            )
        stream = cls(**saved.options | functions)
        stream._columns, stream._plan, stream._tracks = saved.columns, saved.plan, saved.chains
        stream._sampler = saved.sampler
        return stream

    def __repr__(self) -> str:
        n_params = self._plan.n_params if self._plan else 0
        return (
            f"<{type(self).__name__} ({self._method}): {self.n_draws:,} draws of "
            f"{n_params} parameters in {len(self._tracks)} chains>"
        )

    def _take(self, rows: Rows) -> Self:
        """Add rows that have been read. Nothing is assigned until all chains have taken them."""
        if self._plan is None:
            check_width(len(rows.columns.labels), self._options["max_params"])
        if not rows.values.size:
            return self
        plan, chains = self._plan or StoragePlan.of(len(rows.columns.labels)), self._tracks.copy()
        sampler = dict(self._sampler)
        for i, (name, values) in enumerate(by_chain(rows, list(chains)).items()):
            chain = chains.get(name) or ChainState.empty(values.shape[1])
            if rows.stats:
                stats = {key: x[i, : len(values)] for key, x in rows.stats.items()}
                sampler[name] = sampler.get(name, ChainStats()).extended(stats, chain.length)
            chains[name] = chain.extend(values, plan, self._advance, self._options["history"])
        self._columns, self._plan, self._tracks = rows.columns, plan, chains
        self._sampler = sampler
        return self

    def _sorted_names(self) -> list[ChainName]:
        """Return the chains' names in a fixed order, so that their arrival affects no rounding."""
        return sorted(self._tracks, key=lambda name: (isinstance(name, str), name))

    def _quiet_result(self) -> xr.Dataset:
        """Return the result without issuing its warnings."""
        longest = max(self.lengths.values(), default=0)
        if self._plan is None or longest < MIN_DRAWS:
            raise ValueError(
                f"An estimate needs a chain of at least {MIN_DRAWS} draws; the longest has "
                f"{longest}. Call update with more."
            )
        names = self._sorted_names()
        return self._result_of([self._tracks[x].flushed(self._plan, self._advance) for x in names])

    def _result_of(self, chains: Sequence[ChainState]) -> xr.Dataset:
        """Return the result of flushed chains, which are in the order of `_sorted_names`."""
        assert self._columns is not None
        assert self._plan is not None
        names = self._sorted_names()
        copies = {} if self._selection.ensemble else find_copies(chains, self._plan)
        counted = [i for i in range(len(chains)) if i not in copies]
        sampler = [self._sampler.get(names[i], ChainStats()) for i in counted]
        metadata = RunMetadata(
            sampler,
            [(names[i], names[j]) for i, j in copies.items()],
            chain_names=[names[i] for i in counted],
            ensemble=self._selection.ensemble,
        )
        chains, leave_out = [chains[i] for i in counted], self._method == "auto"
        return self._build(pool(chains, self._columns, self._plan, metadata, leave_out))


def _history_dataset(results: Mapping[int, xr.Dataset], now: xr.Dataset, prob: float) -> xr.Dataset:
    """Stack `results`, which are keyed by draws per chain. Labels and verdict come from `now`."""

    def by_param(name: str) -> np.ndarray:
        rows = [result[name].values for result in results.values()]
        return np.reshape(rows, (-1, now.sizes["param"]))

    pairs = [(result, confidence_region(result, prob)) for result in results.values()]
    joint = {
        name: np.array([(result if name in result else region)[name] for result, region in pairs])
        for name in _JOINT_VARS
    }
    sd, tavc_sd = by_param("sample_sd"), by_param("tavc_sd")
    mcse = np.where(sd > 0, tavc_sd, np.nan) / np.sqrt(joint["n_draws"])[:, None]
    with np.errstate(divide="ignore"):
        ess = (sd / mcse) ** 2
    marginal = {"mean": by_param("sample_mean"), "mcse": mcse, "ess": ess, "tavc_sd": tavc_sd}
    variables: dict[str, Any] = {name: (("draw", "param"), x) for name, x in marginal.items()}
    variables |= {name: ("draw", x) for name, x in joint.items()}
    coords = {"draw": np.array(list(results), int), "param": now["param"].values}
    attrs = {"method": now.attrs["method"], "prob": prob, "n_chains": now.attrs["n_chains"]}
    return xr.Dataset(variables, coords, attrs | diagnosis_of(now).attrs)


class DrawBuffer:
    """Keeps the draws, where the parameters are so many that a scatter matrix would be larger."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._columns: Columns | None = None
        self._chains: dict[ChainName, list[np.ndarray]] = {}
        self._sampler: dict[ChainName, ChainStats] = {}

    @property
    def lengths(self) -> dict[ChainName, int]:
        return {name: sum(map(len, blocks)) for name, blocks in self._chains.items()}

    def update(self, block: Any, *, chain: ChainName | None = None) -> Self:
        rows = read_rows(block, self._selection, self._columns, chain=chain, one_draw=False)
        return self.take(rows)

    def take(self, rows: Rows) -> Self:
        lengths = self.lengths
        for i, (name, values) in enumerate(by_chain(rows, list(self._chains)).items()):
            stats = {key: x[i, : len(values)] for key, x in rows.stats.items()}
            so_far = self._sampler.get(name, ChainStats())
            self._sampler[name] = so_far.extended(stats, lengths.get(name, 0))
            self._chains.setdefault(name, []).append(values.copy())
        self._columns = rows.columns
        return self

    def draws(self) -> Draws:
        """Return all the draws so far, with their labels and sampler statistics."""
        assert self._columns is not None
        chains = [np.concatenate(blocks) for blocks in self._chains.values()]
        draws = read_draws(chains, Selection(progressbar=False))
        draws.layout.labels, sampler = self._columns.labels, list(self._sampler.values())
        metadata = draws.metadata._replace(sampler=[sampler[i] for i in draws.chains])
        return replace(draws, metadata=metadata)
