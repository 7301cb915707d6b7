"""The second pass of a joint call: sample covariance and its basis."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_tavc._messages import check_count
from arviz_tavc.draws.profile import Profile, total_with_profile
from arviz_tavc.draws.source import Source
from arviz_tavc.draws.span import find_basis
from arviz_tavc.draws.survey import Survey, standardise, take_survey
from arviz_tavc.estimators.blocks import Block, Chains, draw_sums, outer_sum
from arviz_tavc.estimators.estimate import Basis

MAX_PARAMS = 5000


class Moments(NamedTuple):
    """All that a joint result needs beside the estimate."""

    labels: np.ndarray
    survey: Survey
    covariance: np.ndarray  # of the usable columns, standardised
    basis: Basis  # of rank 0 if no column is usable
    within: np.ndarray | None = None  # each chain's own covariance, where that is cheap

    def unwhiten(self) -> np.ndarray:
        """Return the (rank, column) map from whitened to centred draws; 0 for unusable columns."""
        matrix = np.zeros((self.basis.rank, len(self.survey.usable)))
        matrix[:, self.survey.usable] = self.basis.colour * self.basis.scale
        return matrix

    def loading(self, direction: np.ndarray | None) -> np.ndarray:
        """Express a whitened direction as weights on the usable columns, at unit variance."""
        if direction is None:
            return np.full(len(self.covariance), np.nan)
        weights = self.basis.whiten @ direction * np.sqrt(np.diag(self.covariance))
        return weights / np.linalg.norm(weights) * np.sign(weights[np.argmax(abs(weights))])


def check_width(n_params: int, max_params: int = MAX_PARAMS) -> None:
    check_count("max_params", max_params)
    if n_params > max_params:
        raise ValueError(
            f"A joint estimate for {n_params:,} parameters needs matrices of "
            f"{8 * n_params**2 / 1e9:.2g} GB each. Choose at most {max_params:,} with var_names, "
            "use ess and mcse, which take one parameter at a time, or raise max_params."
        )


class Scatter(NamedTuple):
    """What the first two passes find, of the usable columns, standardised."""

    survey: Survey
    chains: Chains
    covariance: np.ndarray
    within: np.ndarray | None
    profile: Profile | None
    examples: Callable[[], np.ndarray]  # a few raw (draw, column) values

    def without(self, left_out: np.ndarray) -> "Scatter":
        kept = np.flatnonzero(~left_out)
        return Scatter(
            self.survey.without(left_out),
            self.chains.select(kept),
            self.covariance[np.ix_(kept, kept)],
            None if self.within is None else self.within[:, kept[:, None], kept],
            None,
            lambda: self.examples()[:, kept],
        )

    def moments(self, labels: np.ndarray) -> Moments:
        scale = self.survey.scale[self.survey.usable]
        basis = Basis(self.covariance, self.covariance, scale)
        if scale.size:
            basis = find_basis(self.covariance, scale, self.examples)
        return Moments(labels, self.survey, self.covariance, basis, self.within)


def measure(source: Source) -> Scatter:
    survey = take_survey(source)
    usable = source.select(np.flatnonzero(survey.usable))
    examples = partial(_examples, usable)
    if not usable.n_params:
        return Scatter(survey, usable, np.empty((0, 0)), None, None, examples)
    chains = standardise(source, survey)
    return Scatter(survey, chains, *_covariances(chains), examples)


def measure_source(source: Source, labels: np.ndarray) -> tuple[Moments, Chains]:
    """Return the moments, and the usable columns standardised for an estimator."""
    scatter = measure(source)
    return scatter.moments(labels), scatter.chains


def _examples(source: Source) -> np.ndarray:
    return source.read(slice(1), slice(min(64, source.lengths[0])))[0]


def _covariances(chains: Chains) -> tuple[np.ndarray, np.ndarray | None, Profile | None]:
    """Return the covariance of all draws and, where that is cheap and telling, of each chain."""
    lengths, n_draws, n_params = chains.lengths, chains.n_draws, chains.n_params
    by_chain = 1 < len(lengths) <= min(64, 2**20 // n_params**2) and lengths.min() >= 10 * n_params

    def products(block: Block) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        groups = enumerate(block.values, block.first_chain) if by_chain else [(0, block.values)]
        return {key: (outer_sum(x, x), draw_sums(x.reshape(-1, n_params))) for key, x in groups}

    partials, profile = total_with_profile(chains, products)
    squares, sums = (np.stack([partials[key][i] for key in sorted(partials)]) for i in (0, 1))
    residual = sums.sum(axis=0)  # what rounding left of the mean
    covariance = (squares.sum(axis=0) - np.outer(residual, residual) / n_draws) / (n_draws - 1)
    if not by_chain:
        return covariance, None, profile
    means = sums / lengths[:, None]
    within = squares / lengths[:, None, None] - means[:, :, None] * means[:, None, :]
    return covariance, within, profile
