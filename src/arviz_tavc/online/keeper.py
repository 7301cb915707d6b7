"""Draws kept as they arrive, for a rule on so many parameters that sums of products are larger."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from arviz_tavc.inputs.draws import Draws, read_draws
from arviz_tavc.inputs.sampler_stats import ChainStats
from arviz_tavc.inputs.selection import Selection
from arviz_tavc.online.intake import ChainName, Columns, Rows, by_chain, read_rows


class Keeper:
    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._columns: Columns | None = None
        self._chains: dict[ChainName, list[np.ndarray]] = {}
        self._sampler: dict[ChainName, ChainStats] = {}

    @property
    def lengths(self) -> dict[ChainName, int]:
        return {name: sum(map(len, blocks)) for name, blocks in self._chains.items()}

    def update(self, block: Any, *, chain: ChainName | None = None) -> Self:
        return self.take(
            read_rows(block, self._selection, self._columns, chain=chain, one_draw=False)
        )

    def take(self, rows: Rows) -> Self:
        lengths = self.lengths
        for i, (name, values) in enumerate(by_chain(rows, list(self._chains)).items()):
            stats = {key: x[i, : len(values)] for key, x in rows.stats.items()}
            self._sampler[name] = self._sampler.get(name, ChainStats()).extended(
                stats, lengths.get(name, 0)
            )
            self._chains.setdefault(name, []).append(values.copy())
        self._columns = rows.columns
        return self

    def draws(self) -> Draws:
        assert self._columns is not None
        chains = [np.concatenate(blocks) for blocks in self._chains.values()]
        draws = read_draws(chains, Selection(progressbar=False))
        draws.layout.labels, sampler = self._columns.labels, list(self._sampler.values())
        return replace(
            draws, metadata=draws.metadata._replace(sampler=[sampler[i] for i in draws.chains])
        )
