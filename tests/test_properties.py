"""Invariants that hold for any draws."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ar1, labelled, through_netcdf

import arviz_tavc as azt
from arviz_tavc.blocks import source
from arviz_tavc.estimators.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::arviz_tavc.TAVCWarning")
quick = settings(max_examples=10, deadline=None, derandomize=True, database=None)
every_method = pytest.mark.parametrize("method", METHODS)
seeds = st.integers(0, 2**32 - 1)


@st.composite
def draws(draw):
    rho = draw(st.lists(st.floats(-0.6, 0.8), min_size=1, max_size=4))
    values = ar1(rho, draw(st.integers(1, 4)), draw(st.integers(200, 400)), draw(seeds))
    return values @ (np.eye(len(rho)) + np.tri(len(rho)))


def assert_close(found, expected):
    sd = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(found / np.outer(sd, sd), expected / np.outer(sd, sd), atol=1e-6)


def matrix(values, **keywords):
    return azt.tavc(values, **keywords)["tavc"].values


@every_method
@quick
@given(draws())
def test_symmetric_and_positive_definite(method, values):
    result = azt.tavc(values, method=method)
    np.testing.assert_array_equal(result["tavc"], result["tavc"].values.T)
    assert np.linalg.eigvalsh(result["tavc"])[0] > 0
    assert 0 < result["worst_ess"] <= result["multi_ess"] * (1 + 1e-12)


@every_method
@quick
@given(draws(), seeds)
def test_units_and_order_do_not_matter(method, values, seed):
    rng, (n_chains, _, n_params) = np.random.default_rng(seed), values.shape
    units = rng.choice([-1, 1], n_params) * 10 ** rng.uniform(-30, 30, n_params)
    order = rng.permutation(n_params)
    changed = ((values + 100) * units)[rng.permutation(n_chains)][..., order]
    expected = matrix(values, method=method) * np.outer(units, units)
    assert_close(matrix(changed, method=method), expected[np.ix_(order, order)])
    separate = [azt.ess(x, method=method)["x"].values for x in (changed, values)]
    np.testing.assert_allclose(separate[0], separate[1][order], rtol=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": "initial_sequence"},
        {"method": "autoregressive"},
        {"method": "lugsail", "batch_size": 12},
        {"method": "obm", "batch_size": "sqrt"},
        {"method": "spectral", "window": "truncated", "batch_size": 30},
    ],
    ids=str,
)
@quick
@given(draws(), seeds)
def test_affine_equivariance(keywords, values, seed):
    mixing = np.random.default_rng(seed).normal(size=(values.shape[-1],) * 2)
    expected = mixing.T @ matrix(values, **keywords) @ mixing
    assert_close(matrix(values @ mixing + 3, **keywords), expected)


@every_method
@quick
@given(draws(), st.integers(8, 300), st.integers(1, 5))
def test_block_edges_do_not_matter(method, values, block, blocks_in_piece):
    expected = matrix(values, method=method)
    with mock.patch.multiple(source, BLOCK_VALUES=block, PIECE_VALUES=block * blocks_in_piece):
        assert_close(matrix(values, method=method), expected)


@pytest.mark.parametrize("method", ["auto", "lugsail", "obm", "spectral"])
@settings(quick, max_examples=4)
@given(draws(), st.sets(st.integers(1, 199), max_size=3), st.integers(1, 4), st.integers(1, 4))
def test_chunk_edges_do_not_matter(method, values, cuts, chains, columns):
    along_draws = tuple(np.diff([0, *sorted(cuts), values.shape[1]]).tolist())
    lazy = labelled(values).chunk(chain=chains, draw=along_draws, k=columns)
    assert_close(matrix(lazy, method=method), matrix(values, method=method))


@settings(quick, max_examples=6)
@given(draws(), st.sampled_from(list(METHODS)), st.booleans())
def test_results_survive_netcdf(values, method, with_constant):
    data = {"x": values, "c": values[..., 0] * 0} if with_constant else {"x": values}
    result = azt.tavc(data, method=method)
    derived = [azt.multi_ess(result), azt.confidence_region(result), azt.ess(data), azt.mcse(data)]
    with tempfile.TemporaryDirectory() as folder:
        saved = [through_netcdf(dataset, Path(folder)) for dataset in (result, *derived)]
    for found, expected in zip(saved, (result, *derived), strict=True):
        xr.testing.assert_identical(found, expected)
    xr.testing.assert_identical(azt.confidence_region(saved[0]), derived[1])
