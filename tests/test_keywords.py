"""Every public call shows its keywords to `help`, editors and mypy."""

import inspect
import pydoc
from dataclasses import fields

import pytest
from support import ar1

import arviz_tavc as azt
from arviz_tavc import _keywords
from arviz_tavc.estimators.base import Options
from arviz_tavc.inputs.selection import Selection

SPACES = (azt, azt.bounds, azt.losses, azt.samplers, azt.theory)
PUBLIC = {name: getattr(space, name) for space in SPACES for name in space.__all__}


def test_only_calls_that_pass_keywords_to_another_package_hide_any():
    def hides_keywords(thing):
        kinds = (p.kind for p in inspect.signature(thing).parameters.values())
        return inspect.Parameter.VAR_KEYWORD in kinds

    calls = {name: x for name, x in PUBLIC.items() if callable(x) and x is not azt.TAVCWarning}
    assert {name for name, x in calls.items() if hides_keywords(x)} == {
        "sample_more",
        "sample_until",
        "summary",
    }


def test_the_typed_keywords_are_those_that_are_read():
    assert set(_keywords.SelectionKeywords.__annotations__) == {f.name for f in fields(Selection)}
    assert set(_keywords.EstimatorKeywords.__annotations__) == {f.name for f in fields(Options)}


def test_help_shows_keywords_with_their_defaults():
    for call in (azt.mcse, azt.multi_ess, azt.summary, azt.plot_running):
        text = pydoc.render_doc(call)
        assert "method: str = 'auto'" in text
        assert "filter_vars: str | None = None" in text


@pytest.mark.parametrize(
    "name",
    [
        *("tavc", "ess", "mcse", "multi_ess", "confidence_region", "summary", "running"),
        *("burn_in", "poisson_tavc", "estimate_rho", "median_of_means"),
    ],
)
def test_each_keyword_shown_is_taken_and_its_default_is_true(name):
    call, draws = PUBLIC[name], ar1([0.3, 0.5], 2, 1000)
    _, *parameters = inspect.signature(call).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    assert "coords" in defaults
    assert repr(call(draws, **defaults)) == repr(call(draws))
