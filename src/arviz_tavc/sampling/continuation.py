"""Where the chains of a finished run stand, and whether a model is the one that made them."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_tavc._messages import listing
from arviz_tavc.inputs.containers import groups_of, take_group
from arviz_tavc.sampling.joining import same_draws
from arviz_tavc.sampling.pymc_internals import pm

_SAMPLE_DRAWS, _CHECKED_DRAWS = 1000, 8


class Continuation:
    def __init__(self, data: Any, model: Any) -> None:
        self._data, self._model = data, model
        self.posterior = take_group(data, "posterior").transpose("chain", "draw", ...)
        self.stats = (
            take_group(data, "sample_stats") if "sample_stats" in groups_of(data) else xr.Dataset()
        )
        self._free = [variable.name for variable in model.free_RVs]
        self._check_variables()
        self._check_data()
        transformed = [
            rv
            if (transform := model.rvs_to_transforms.get(rv)) is None
            else transform.forward(rv, *rv.owner.inputs)
            for rv in model.free_RVs
        ]
        self._unconstrain = self._compile(transformed)

    @property
    def var_names(self) -> list[str]:
        return [x.name for x in self._model.unobserved_RVs if x.name in self.posterior]

    def last_points(self) -> list[dict[str, np.ndarray]]:
        return [self._point(chain, -1) for chain in range(self.posterior.sizes["chain"])]

    def flat(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """Unconstrained, in the order of the model's value variables."""
        return np.concatenate(
            [np.ravel(x) for x in self._unconstrain(*point.values())], dtype=float
        )

    def variances(self) -> np.ndarray:
        """Within the chains, which is what each needs even if they sit in different modes."""
        n_chains, n_draws = (self.posterior.sizes[dim] for dim in ("chain", "draw"))
        draws = np.unique(
            np.linspace(0, n_draws - 1, max(_SAMPLE_DRAWS // n_chains, 2)).astype(int)
        )
        values = np.array([[self.flat(self._point(c, d)) for d in draws] for c in range(n_chains)])
        variances = values.var(axis=1).mean(axis=0)
        return np.where(variances > 0, variances, 1)

    def target_accept(self) -> float | None:
        """A run that was given a high one needs it again, and its acceptance rate shows it."""
        settings = self.stats.attrs.get("inference_library_settings", "")
        if found := re.search(r'"target_accept":\s*([\d.]+)', settings):
            return float(found[1])
        for name in ("acceptance_rate", "mean_tree_accept"):
            if name in self.stats and (rate := float(self.stats[name].mean())) > 0.88:
                return min(rate, 0.995)
        return None

    def check_density(self, is_nuts: bool) -> None:
        """A changed prior or formula shows in the log density, and in the Deterministics."""
        model, n_draws = self._model, self.posterior.sizes["draw"]
        draws = np.unique(np.linspace(0, n_draws - 1, _CHECKED_DRAWS).astype(int))
        points = [self._point(0, draw) for draw in draws]
        kept = [variable for variable in model.deterministics if variable.name in self.posterior]
        values = self._compile(kept)(*points[-1].values()) if kept else ()
        for variable, value in zip(kept, values, strict=True):
            if not _agree(value, self.posterior[variable.name].values[0, draws[-1]]):
                _refuse(f"its {variable.name} is another function")
        density = model.compile_fn(
            model.logp(),
            inputs=model.value_vars,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
            point_fn=False,
        )
        now = np.array([density(*self._unconstrain(*point.values())) for point in points])
        if not np.isfinite(now).all():
            _refuse("some of the draws are impossible under it")
        # Beside other steps, NUTS records the density of a point that is only half updated.
        name = next(
            (x for x in ("lp", "logp") if x in self.stats and self.stats[x].ndim == 2), None
        )
        if is_nuts and name and "energy" in self.stats and same_draws(self.stats, self.posterior):
            then = self.stats[name].transpose("chain", "draw").values[0, draws]
            if np.ptp(now - then) > 1e-3 + 1e-6 * abs(now).max():
                _refuse("its log density is not the one that the sampler recorded")

    def _point(self, chain: int, draw: int) -> dict[str, np.ndarray]:
        return {
            name: np.asarray(
                self.posterior.variables[name].values[chain, draw], self._model[name].dtype
            )
            for name in self._free
        }

    def _compile(self, outputs: Sequence[Any]) -> Callable[..., Any]:
        return self._model.compile_fn(
            list(outputs),
            inputs=self._model.free_RVs,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
            point_fn=False,
        )

    def _check_variables(self) -> None:
        model, posterior = self._model, self.posterior
        known = {x.name for x in (*model.unobserved_RVs, *model.value_vars)}
        if missing := [name for name in self._free if name not in posterior]:
            _refuse(f"its free variables {listing(missing)} are not in the posterior")
        if foreign := [name for name in posterior.data_vars if name not in known]:
            _refuse(f"it has no {listing(foreign)}. Drop those, if they were added afterwards")
        shapes = model.eval_rv_shapes()
        for name in self._free:
            if posterior[name].shape[2:] != tuple(shapes[name]):
                _refuse(f"its {name} has shape {shapes[name]}, not {posterior[name].shape[2:]}")
            if not posterior.sizes["draw"] or not np.isfinite(posterior[name].values).all():
                raise ValueError(
                    f"A chain lacks draws of {name}, so there is no point to go on from."
                )
        for dim, ticks in model.coords.items():
            own, theirs = ([*map(str, x)] for x in (ticks or (), posterior.indexes.get(dim, ())))
            if own != theirs and set(own) == set(theirs):
                _refuse(f"its labels of {dim} are in another order")

    def _check_data(self) -> None:
        convert = pm.backends.arviz
        for group, find in (
            ("observed_data", convert.find_observations),
            ("constant_data", convert.find_constants),
        ):
            then = take_group(self._data, group) if group in groups_of(self._data) else {}
            for name, values in find(self._model).items():
                if name in then and not _agree(values, then[name].values):
                    _refuse(f"its data {name} are not those in {group}")


def _agree(now: Any, then: Any) -> bool:
    now, then = np.ravel(now), np.ravel(then)
    return now.shape == then.shape and np.allclose(
        now,
        then,
        rtol=1e-4,
        atol=1e-6 * abs(np.nan_to_num(1.0 * then)).max(initial=0),
        equal_nan=True,
    )


def _refuse(why: str) -> None:
    raise ValueError(f"This model is not the one that made the draws: {why}.")
