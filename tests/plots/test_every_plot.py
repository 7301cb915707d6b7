"""What holds for all the plots."""

import importlib
import sys
import warnings
from functools import partial

import arviz as az
import numpy as np
import pytest
from awkward import CASES
from matplotlib import colors, cycler, text
from matplotlib import pyplot as plt
from support import ar1, labelled

import arviz_tavc as azt

DRAWS = ar1([0.6, 0.3], draws=300)
PLOTS = {
    "regions": partial(azt.plot_regions, methods=["auto", "bm"]),
    "correlation": azt.plot_correlation,
    "directions": azt.plot_directions,
    "batch_size": partial(azt.plot_batch_size, methods="bm", batch_sizes=[1, 2]),
    "running": azt.plot_running,
    "poisson": azt.plot_poisson,
}
# These choose their own number of panels.
GRIDS = {
    "intervals": azt.plot_intervals,
    "comparison": lambda x, **k: azt.plot_comparison(x, x, **k),
}
PANELS = {"directions": 2, "batch_size": 2, "running": 2}
FINISHED = {"regions": azt.tavc, "correlation": azt.tavc, "directions": azt.tavc}
FINISHED |= {"running": azt.running, "poisson": azt.poisson_tavc}
# The other cases differ only in how the draws are read, which the plots leave to the rest.
AWKWARD = [
    "constant",
    "all constant",
    "simplex with its sum",
    "scales of 1e250 and 1e-250",
    "two columns near 1e-250",
    "mean of 1e9 sd",
    "padded",
    "all NaN",
    "chains disagree",
    "stuck at the mean",
    "alternating",
    "2,000 chains of 4",
    "chains of 7 and 6 in uint16",
    "too few draws",
    "duplicated labels",
]


@pytest.fixture(autouse=True)
def _few_run_lengths(monkeypatch):
    monkeypatch.setattr("arviz_tavc.diagnostics.running._POINTS", 3)


def rendered(axes):
    figure = np.ravel(axes)[0].figure
    figure.draw_without_rendering()
    return figure


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axes_only(name):
    figure, axes = plt.subplots(1, 3)
    given = axes[:2] if name in PANELS else axes[0]
    assert list(np.ravel(PLOTS[name](DRAWS, ax=given))) == list(np.ravel(given))
    assert plt.get_fignums() == [figure.number]
    assert all(ax.has_data() for ax in np.ravel(given))
    assert not axes[2].has_data()
    with pytest.raises(TypeError, match="matplotlib Axes"):
        PLOTS[name](DRAWS, ax=axes)


def test_a_single_axes_is_divided():
    _, (ax, neighbour) = plt.subplots(1, 2)
    place = ax.get_position()
    left, right = azt.plot_directions(DRAWS, ax=ax)
    assert left is ax
    assert left.get_position().x1 < right.get_position().x0
    assert right.get_position().x1 == pytest.approx(place.x1)
    assert not neighbour.has_data()


@pytest.mark.parametrize("name", [name for name in PLOTS if name != "correlation"])
def test_follows_the_style_and_leaves_it_alone(name):
    with plt.rc_context({"axes.prop_cycle": cycler(color=["#123456", "#654321"])}):
        before = dict(plt.rcParams)
        ax = np.ravel(PLOTS[name](DRAWS))[0]
        assert colors.to_hex(ax.lines[0].get_color()) == "#123456"
        assert dict(plt.rcParams) == before


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_result_is_not_estimated_again(name, monkeypatch):
    result, plot = FINISHED[name](DRAWS), getattr(azt, f"plot_{name}")
    monkeypatch.setattr("arviz_tavc.inputs.draws.select", None)
    assert np.ravel(plot(result))[0].has_data()
    with pytest.raises(ValueError, match="cannot change a finished"):
        plot(result, var_names="x")


@pytest.mark.parametrize("name", [name for name in PLOTS | GRIDS if name != "running"])
def test_labels_stay_text(name):
    """As mathematics, these would not parse."""
    data = labelled(DRAWS).assign_coords(k=[r"$\bad$<b>", "$x^$"])
    shown = [
        t for t in rendered((PLOTS | GRIDS)[name](data)).findobj(text.Text) if "bad" in t.get_text()
    ]
    assert shown
    assert all(r"x[$\bad$<b>]" in t.get_text() and not t.get_parse_math() for t in shown)


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("name", PLOTS | GRIDS)
def test_awkward_input_gives_a_picture_or_says_why_not(name, case):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", azt.TAVCWarning)
        axes = np.ravel((PLOTS | GRIDS)[name](CASES[case].data))
        axes[0].figure.set_layout_engine("none")
        rendered(axes)
    for ax in axes:
        assert ax.has_data() or ax.texts
        assert ax.has_data() or case in ("all constant", "too few draws")
        for line in ax.lines:  # what is drawn is in view
            points = line.get_transform().transform(line.get_xydata())
            assert all(map(ax.bbox.padded(1).contains, *points[np.isfinite(points).all(1)].T))


def test_many_parameters_get_few_labels():
    result = azt.tavc(ar1([0.3] * 150), method="bm", batch_size=5)
    assert len(azt.plot_correlation(result).get_xticklabels()) <= 20
    left, right = azt.plot_directions(result)
    assert (len(left.lines[0].get_xdata()), len(right.patches)) == (150, 10)
    assert "10 largest of 150" in right.get_xlabel()


@pytest.mark.parametrize(
    ("plot", "keywords", "error", "message"),
    [
        (azt.plot_regions, {"params": ["x[0]", "y"]}, KeyError, r"'y'.*x\[0\], x\[1\]"),
        (azt.plot_regions, {"params": [0, 0]}, ValueError, "two different"),
        (azt.plot_regions, {"params": [0, 2]}, ValueError, "c is constant"),
        (azt.plot_regions, {"methods": []}, ValueError, "at least one"),
        (azt.plot_regions, {"methods": ["bm"], "method": "obm"}, ValueError, "not both"),
        (azt.plot_regions, {"methods": {"a": {"var_names": "x"}}}, ValueError, "estimator keyw"),
        (azt.plot_regions, {"prob": 95}, ValueError, "between 0 and 1"),
        (azt.plot_batch_size, {"method": "auto"}, ValueError, "does not use batch_size"),
        (azt.plot_batch_size, {"batch_size": 5}, ValueError, "batch_sizes"),
        (azt.plot_batch_size, {"batch_sizes": [0]}, ValueError, "at least 1"),
        (azt.plot_batch_size, {"param": "c"}, ValueError, "c is constant"),
    ],
)
def test_a_refusal_leaves_no_figure(plot, keywords, error, message):
    with pytest.raises(error, match=message):
        plot({"x": DRAWS, "c": np.ones((4, 300))}, **keywords)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", PLOTS)
def test_without_matplotlib(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"arviz-tavc\[plots\]"):
        PLOTS[name](DRAWS)


@pytest.mark.parametrize("name", PLOTS)
def test_labeller_and_figsize(name):
    labels = importlib.import_module(
        "arviz.labels" if az.__version__ < "1" else "arviz_base.labels"
    )
    labeller = labels.MapLabeller({"x": "slope"})
    figure = rendered(PLOTS[name](labelled(DRAWS), labeller=labeller, figsize=(9, 3)))
    assert figure.get_size_inches().tolist() == [9, 3]
    shown = " ".join(t.get_text() for t in figure.findobj(text.Text))
    assert "x[" not in shown
    assert ("slope[" in shown) == ("running" not in name)


def test_many_parameters_are_named_by_block():
    draws = ar1([0] * 102)
    ax = azt.plot_correlation({"a": draws[..., 0], "b": draws[..., 1], "z": draws[..., 2:]})
    assert [(t.get_text(), t.get_position()[1]) for t in ax.get_yticklabels()] == [
        ("a, b", 0.5),
        ("z", 51.5),
    ]
