"""Agreement with figures from the R package mcmcse 1.5-1."""

import json

import numpy as np
import pytest
from support import stan_table

import arviz_tavc as azt

pytestmark = pytest.mark.external
# The draws come from a centred hierarchy, whose variance has a tail ESS of 90.
in_a_funnel = pytest.mark.filterwarnings("ignore:The chains mix more slowly where")


@pytest.fixture(scope="module")
def figures(shared):
    return json.loads((shared / "checks" / "mcmcse_values.json").read_text())


@pytest.fixture(scope="module")
def draws(shared, figures):
    return stan_table(shared / figures["input"])[figures["columns"]].to_numpy()[None]


@in_a_funnel
@pytest.mark.parametrize("place", range(24))
def test_batch_and_window_estimates(figures, draws, place):
    entry = figures["estimates"][place]
    size, r, n = entry["size"], entry["r"], draws.shape[1]
    keywords = {
        "bartlett": {"method": "spectral", "window": "bartlett"},
        "tukey": {"method": "spectral", "window": "tukey_hanning"},
    }.get(entry["method"], {"method": entry["method"]})
    result = azt.tavc(draws, batch_size=size, lugsail=(r, 0.5) if r > 1 else None, **keywords)
    if entry["method"] != "obm":
        np.testing.assert_allclose(result["tavc"], entry["cov"], rtol=1e-8)
        np.testing.assert_allclose(result["multi_ess"], entry["multi_ess"], rtol=1e-8)
        return

    def their_factor(b):
        return (n - b) * (n - b + 1) / n**2

    long, short = (azt.tavc(draws, method="obm", batch_size=b)["tavc"] for b in (size, size // r))
    theirs = 2 * long * their_factor(size) - short * their_factor(size // r)
    np.testing.assert_allclose(theirs, entry["cov"], rtol=1e-8)
    np.testing.assert_allclose(result["tavc"], 2 * long - short, rtol=1e-10)


@in_a_funnel
@pytest.mark.parametrize(("rule", "key"), [(None, "initseq"), ("adjusted", "initseq_adjusted")])
def test_initial_sequence(figures, draws, rule, key):
    result = azt.tavc(draws, method="initial_sequence", rule=rule)
    np.testing.assert_allclose(result["tavc"], figures[key], rtol=1e-8)


def test_min_ess(figures):
    for entry in figures["min_ess"]:
        assert azt.min_ess(entry["p"], entry["prob"], entry["eps"]) == entry["value"]


@pytest.mark.parametrize("method", ["auto", "bm", "spectral", "initial_sequence"])
def test_chains_in_different_modes(shared, method):
    tables = [stan_table(shared / "data" / f"mix_output.{i}.csv") for i in (1, 2)]
    data = {
        name: np.stack([table.filter(regex=f"^{name}").to_numpy() for table in tables])
        for name in ("mu", "sigma", "theta")
    }
    with pytest.warns(azt.TAVCWarning) as caught:
        result = azt.tavc(data, method=method)
    assert "disagree, most in mu" in str(caught[0].message)
    assert result["worst_ess"] < 10
