"""PyMC's own step methods, run in rounds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc.sampling import pymc_internals as pymc
from arviz_tavc.sampling.pymc_chain import Stretch
from arviz_tavc.sampling.pymc_internals import Labels, hamiltonian_stats
from arviz_tavc.sampling.pymc_steps import build_sampler
from arviz_tavc.sampling.request import Request
from arviz_tavc.sampling.workers import running_chains


class PyMCEngine:
    def __init__(self, request: Request, variances: np.ndarray | None = None) -> None:
        """With the unconstrained `variances` of earlier draws, NUTS tunes only its step size."""
        self._request, self._sampler = request, build_sampler(request, variances)
        self._context = pymc.process_context(request.mp_ctx, request.compile_kwargs)
        self._labels = Labels(self._sampler.trace)
        self._chains: list[list[Stretch]] = [[] for _ in range(request.chains)]
        self.tune, self.max_draws = self._sampler.tune, request.max_draws
        self.lengths = [0] * request.chains
        if request.output["idata_kwargs"]:
            self.result(0, 0.0)  # a misspelt keyword fails now, while there is nothing to lose

    def example(self) -> xr.Dataset:
        return self._labels.dataset({k: x[None] for k, x in self._sampler.start().samples.items()})

    @contextmanager
    def running(self) -> Iterator[None]:
        cores = self._request.cores or pymc.default_cores()
        with running_chains(self._sampler, cores, self._context) as self._advance:
            yield

    def advance(self, n_draws: int) -> Iterator[None]:
        for stretch in self._advance(self.tune + n_draws):
            if stretch is not None:
                self._chains[stretch.chain].append(stretch)
                self.lengths[stretch.chain] += stretch.size
            yield

    def so_far(self, n_draws: int) -> xr.DataTree:
        kept = slice(self.tune, self.tune + n_draws)

        def joined(parts: list[list[dict[str, np.ndarray]]], names: Any) -> dict[str, np.ndarray]:
            return {
                name: np.stack([np.concatenate([x[name] for x in own])[kept] for own in parts])
                for name in names
            }

        samples = [[stretch.samples for stretch in own] for own in self._chains]
        stats = [[hamiltonian_stats(stretch.stats) for stretch in own] for own in self._chains]
        return self._labels.run(joined(samples, self._labels.dims), joined(stats, stats[0][0]))

    def result(self, n_draws: int, seconds: float, plain: bool = False) -> Any:
        options: dict[str, Any] = self._request.output | {"quiet": self._request.quiet}
        if plain:
            options |= {"compute_convergence_checks": False, "idata_kwargs": {}, "quiet": True}
        options["idata_kwargs"] = dict(options["idata_kwargs"])
        return self._sampler.to_arviz(self._chains, n_draws, seconds, **options)
