"""Every form of a draw or block, and blocks that are rejected."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import ar1

import arviz_tavc as azt
from arviz_tavc.samplers._run import to_arviz

VALUES = ar1([0.2, 0.0, 0.1], chains=2, draws=80)
DATASET = xr.Dataset(
    {"mu": (("chain", "draw"), VALUES[..., 0]), "theta": (("chain", "draw", "k"), VALUES[..., 1:])},
    {"chain": [0, 1], "draw": np.arange(80), "k": ["a", "b"]},
)
ARRAYS = {name: variable.values for name, variable in DATASET.items()}
EXPECTED = azt.OnlineTAVC().update(VALUES).result()
BOTH, DRAWS, HALVES = (0, 1), range(80), (slice(30), slice(30, None))


def part(key):
    return {name: values[key] for name, values in ARRAYS.items()}


FEEDS = {
    "arrays": lambda o: [o.update(VALUES[:, half]) for half in HALVES],
    "arrays by chain": lambda o: [o.update(VALUES[c], chain=c) for c in BOTH],
    "array draws": lambda o: [o.update_one(VALUES[:, i]) for i in DRAWS],
    "lists": lambda o: [o.update_one(VALUES[c, i].tolist(), chain=c) for c in BOTH for i in DRAWS],
    "dicts": lambda o: [o.update(part(np.s_[:, half])) for half in HALVES],
    "dict draws": lambda o: [o.update_one(part(np.s_[:, i])) for i in DRAWS],
    "points": lambda o: [o.update_one(part((c, i)), chain="ab"[c]) for i in DRAWS for c in BOTH],
    "datasets": lambda o: [o.update(DATASET.isel(draw=half)) for half in HALVES],
    "dataset draws": lambda o: [o.update(DATASET.isel(draw=i)) for i in DRAWS],
    "dropped draws": lambda o: [o.update_one(DATASET.isel(draw=i, drop=True)) for i in DRAWS],
    "dataset chains": lambda o: [o.update(DATASET.isel(chain=c)) for c in (1, 0)],
    "data arrays": lambda o: o.update(xr.DataArray(VALUES.T, dims=["k", "draw", "chain"])),
    "trees": lambda o: o.update(xr.DataTree.from_dict({"posterior": DATASET})),
    "arviz": lambda o: o.update(to_arviz("x", VALUES, {}, 0)),
    "reordered": lambda o: o.update(DATASET.isel(draw=HALVES[0])).update(
        DATASET[["theta", "mu"]].isel(draw=HALVES[1], chain=[1, 0], k=[1, 0])
    ),
}


@pytest.mark.parametrize("feed", FEEDS)
def test_every_form_gives_the_same_estimate(feed):
    online = azt.OnlineTAVC()
    FEEDS[feed](online)
    assert list(online.lengths.values()) == [80, 80]
    assert (online.result()["tavc"].values == EXPECTED["tavc"].values).all()


@pytest.mark.filterwarnings("ignore:The run is too short")
def test_numbers_are_one_chain():
    online = azt.OnlineTAVC()
    for value in VALUES[0, :40, 0]:
        online.update_one(value)
    online.update(VALUES[0, 40:, 0])
    assert online.lengths == {0: 80}
    assert_allclose(online.result()["sample_cov"], VALUES[0, :, 0].var(ddof=1))


@pytest.mark.filterwarnings("ignore:The posterior of .* is skewed")
def test_selection_and_labels_are_those_of_tavc():
    keywords = {"var_names": "~mu", "coords": {"k": ["b"]}, "transform": lambda x: x**2}
    result = azt.OnlineTAVC(batch_size=6, **keywords).update(DATASET).result()
    xr.testing.assert_allclose(
        result, azt.tavc(DATASET, method="lugsail", batch_size=6, **keywords)
    )
    assert result["param"].values.tolist() == ["theta[b]"]


def test_a_transform_sees_arrays_with_both_sample_axes():
    online = azt.OnlineTAVC(transform=lambda x: x[:, :, 0] > 0)
    for draw in VALUES[0]:
        online.update_one(draw, chain=0)
    assert_allclose(online.result()["sample_mean"], (VALUES[0, :, 0] > 0).mean())


def test_a_sampler_may_reuse_its_array():
    online, scratch = azt.OnlineTAVC(), np.empty((2, 40, 3))
    for start in (0, 40):
        scratch[:] = VALUES[:, start : start + 40]
        online.update(scratch)
        scratch[:] = 1e6
    xr.testing.assert_identical(online.result(), EXPECTED)


def test_padded_chains_are_shorter_chains():
    padded = VALUES.copy()
    padded[1, 50:] = np.nan
    online = azt.OnlineTAVC().update(padded)
    assert online.lengths == {0: 80, 1: 50}
    xr.testing.assert_identical(online.update(VALUES[1, 50:], chain=1).result(), EXPECTED)


def spoiled(place, value):
    block = VALUES.copy()
    block[place] = value
    return block


@pytest.mark.parametrize(
    ("block", "chain", "message"),
    [
        (spoiled((1, 79, 2), np.nan), None, r"NaN.*x\[2\] of chain 1"),
        (spoiled((1, 5), -np.inf), None, "infinite"),
        (spoiled(1, np.nan), None, "NaN"),
        (spoiled(np.s_[:, -1], np.nan), None, "NaN"),
        (spoiled((1, 5), np.nan)[1], "new", "NaN"),
        (VALUES[..., :2], None, "has 2 parameters"),
        (VALUES[:1], None, "1 chains without names"),
        (VALUES, 0, "has 240 parameters"),
        (DATASET, None, r"mu, theta\[a\]"),
        (DATASET, 0, "names one chain"),
        (DATASET.isel(draw=0, drop=True), None, "update_one"),
        (xr.DataArray(VALUES, {"chain": [0, 0]}, ("chain", "draw", "k")), None, "twice"),
        (1.5, None, "update_one"),
        (VALUES.astype(str), None, "dtype"),
        (VALUES + 1j, None, "dtype"),
    ],
)
def test_a_rejected_block_leaves_the_state_as_it_was(block, chain, message):
    online = azt.OnlineTAVC().update(VALUES[:, :45])
    before = pickle.dumps(online)
    with pytest.raises((ValueError, TypeError), match=message):
        online.update(block, chain=chain)
    assert pickle.dumps(online) == before


def test_an_interruption_between_chains_leaves_the_state_as_it_was(monkeypatch):
    online = azt.OnlineTAVC().update(VALUES[:, :45])

    def interrupt(state, piece):
        if state["origin"][0] == VALUES[1, 0, 0]:
            raise KeyboardInterrupt
        return {}

    with monkeypatch.context() as patch:
        patch.setattr(online, "_advance", interrupt)
        with pytest.raises(KeyboardInterrupt):
            online.update(-VALUES)
    xr.testing.assert_identical(online.update(VALUES[:, 45:]).result(), EXPECTED)


def test_a_rejected_first_block_fixes_nothing():
    online = azt.OnlineTAVC()
    with pytest.raises(ValueError, match="NaN"):
        online.update(np.full((1, 9, 7), np.nan))
    xr.testing.assert_identical(online.update(VALUES).result(), EXPECTED)


def test_doubtful_first_blocks_are_questioned():
    with pytest.raises(ValueError, match="chain=0"):
        azt.OnlineTAVC().update_one(VALUES[0, 0])
    with pytest.warns(azt.TAVCWarning, match=r"read as \(chain, draw\)"):
        azt.OnlineTAVC().update(VALUES[0])
    with pytest.raises(ValueError, match="one draw"):
        azt.OnlineTAVC().update_one(DATASET)
    with pytest.raises(ValueError, match="var_names"):
        azt.OnlineTAVC(max_params=2).update(VALUES)


@pytest.mark.parametrize("n_draws", [0, 3])
def test_too_few_draws_for_a_result(n_draws):
    with pytest.raises(ValueError, match="at least 4 draws"):
        azt.OnlineTAVC().update(VALUES[:, :n_draws]).result()
