"""Every container and selection gives the numbers of the plain array."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from support import ar1, labelled

import arviz_tavc as azt

VALUES = ar1([0.1, 0.3, 0.5, 0.6, 0.2, 0.0, 0.4], chains=3, draws=300)
DATASET = xr.Dataset(
    {
        "mu": (("chain", "draw"), VALUES[..., 0]),
        "theta": (("chain", "draw", "school", "year"), VALUES[..., 1:].reshape(3, 300, 3, 2)),
    },
    {"school": ["a", "b", "c"], "year": [2001, 2002], "draw": np.arange(300), "chain": [0, 1, 2]},
)


def arviz_data(**groups):
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def assert_same(data, expected=VALUES, **keywords):
    np.testing.assert_allclose(azt.tavc(data, **keywords)["tavc"], azt.tavc(expected)["tavc"], 1e-7)
    flat = np.concatenate([x.values.ravel() for x in azt.ess(data, **keywords).values()])
    np.testing.assert_allclose(flat, np.ravel(azt.ess(expected)["x"]), 1e-7)


@pytest.mark.parametrize(
    "data",
    [
        DATASET,
        arviz_data(posterior=DATASET),
        xr.DataTree.from_dict({"posterior": DATASET}),
        xr.DataTree.from_dict({"posterior": DATASET})["posterior"],
        labelled(VALUES)["x"],
        xr.DataArray(VALUES, dims=("chain", "draw", "k")),
        {name: x.values for name, x in DATASET.items()},
        dict(DATASET.items()),
        list(VALUES),
        VALUES.tolist(),
    ],
    ids=lambda data: type(data).__name__,
)
def test_containers(data):
    assert_same(data)
    assert_same(
        data,
        10 * VALUES,
        transform=lambda x: (
            10 * xr.DataArray(x, dims=("chain", "draw", "k")) if isinstance(x, list) else 10 * x
        ),
    )


def test_a_vector_is_one_chain():
    assert_same(VALUES[0, :, 0], VALUES[:1, :, :1])
    assert_same(DATASET.isel(chain=0), VALUES[:1])


def test_labels_are_arviz_labels():
    assert azt.tavc(DATASET)["param"].values.tolist() == az.summary(DATASET).index.tolist()


def test_marginal_results_are_shaped_like_arviz_results():
    xr.testing.assert_equal(0 * azt.ess(DATASET), 0 * az.ess(DATASET))


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"var_names": "mu"}, VALUES[..., :1]),
        ({"var_names": ["~mu"]}, VALUES[..., 1:]),
        ({"var_names": ["theta", "mu"]}, np.roll(VALUES, -1, axis=-1)),
        ({"var_names": "het", "filter_vars": "like"}, VALUES[..., 1:]),
        ({"var_names": "^m", "filter_vars": "regex"}, VALUES[..., :1]),
        ({"coords": {"school": ["c"]}}, VALUES[..., [0, 5, 6]]),
        ({"coords": {"draw": slice(100, None), "chain": [0, 2]}}, VALUES[::2, 100:]),
        ({"coords": {"chain": 1}}, VALUES[1:2]),
        ({"sample_dims": ["draw", "chain"]}, VALUES),
    ],
)
def test_selection(keywords, expected):
    assert_same(arviz_data(posterior=DATASET), expected, **keywords)


def test_group_and_other_sample_dims():
    assert_same(arviz_data(posterior=DATASET**2, prior=DATASET), group="prior")
    assert_same(DATASET.rename(chain="run", draw="step"), sample_dims=("run", "step"))
    assert_same(DATASET.isel(chain=0).rename(draw="step"), VALUES[:1], sample_dims="step")


@pytest.mark.filterwarnings("ignore:The posterior of .* is skewed")
def test_transform_gets_the_form_given_and_comes_first():
    assert_same(VALUES, VALUES[..., :2] ** 2, transform=lambda x: x[..., :2] ** 2)
    assert_same({"a": VALUES}, np.exp(VALUES), transform=lambda d: {"b": np.exp(d.get("a"))})
    squares = {"transform": lambda d: d.assign(square=d["mu"] ** 2), "var_names": "square"}
    assert_same(arviz_data(posterior=DATASET), VALUES[..., :1] ** 2, **squares)


def test_padding_reaches_integers_and_transforms():
    padded, counts = VALUES.copy(), (3 * VALUES).astype(int)
    padded[0, 200:] = np.nan
    data = {"x": padded, "counts": counts}
    assert_same(data, [counts[0, :200], *counts[1:]], var_names="counts")
    assert_same(padded, [VALUES[0, :200] > 0, *(VALUES[1:] > 0)], transform=lambda x: x > 0)
    with pytest.raises(ValueError, match="ends are unknown"):
        azt.tavc(padded, transform=lambda x: x[:, ::2] > 0)


def test_accessors():
    tree = xr.DataTree.from_dict({"posterior": DATASET})
    xr.testing.assert_identical(tree.aztavc.tavc(method="obm"), azt.tavc(DATASET, method="obm"))
    xr.testing.assert_identical(DATASET["mu"].aztavc.mcse("sd"), azt.mcse(DATASET["mu"], "sd"))
    region = DATASET.aztavc.tavc().aztavc.confidence_region()
    assert region.aztavc.contains(region["center"])
