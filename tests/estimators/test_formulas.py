"""Each named estimator against a slow transcription of its formula, on unequal chains."""

import numpy as np
import pytest
from support import ar1

import arviz_tavc as azt
from arviz_tavc.blocks.chains import Affine
from arviz_tavc.blocks.source import Source
from arviz_tavc.estimators.base import Basis, Options
from arviz_tavc.estimators.methods import estimator_for

pytestmark = pytest.mark.usefixtures("small_blocks")

MIXING = np.array([[1, 0.5, 0], [0, 30, 3], [0.02, 0, 0.01]])
CHAINS = [
    x[:n] @ MIXING + 7
    for x, n in zip(ar1([0.2, 0.5, 0.7], 4, 400), [400, 317, 317, 250], strict=True)
]
CENTRED = [x - np.concatenate(CHAINS).mean(axis=0) for x in CHAINS]
N = sum(map(len, CHAINS))


def quadratic_spectral(x):
    z = 6 * np.pi * x / 5
    return 25 / (12 * np.pi**2 * x**2) * (np.sin(z) / z - np.cos(z)) if x else 1


WINDOWS = {
    "bartlett": lambda x: max(1 - x, 0),
    "flat_top": lambda x: 1 if x <= 0.5 else max(2 * (1 - x), 0),
    "tukey_hanning": lambda x: (1 + np.cos(np.pi * x)) / 2 if x <= 1 else 0,
    "parzen": lambda x: 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * max(1 - x, 0) ** 3,
    "truncated": lambda x: float(x < 1),
    "quadratic_spectral": quadratic_spectral,
}


def squares(vectors):
    return sum(np.outer(v, v) for v in vectors)


def bm(b, spacing=0):
    means = [x[i * b : (i + 1) * b - spacing].mean(0) for x in CENTRED for i in range(len(x) // b)]
    return (b - spacing) / (len(means) - 1) * squares(means)


def obm(b):
    means = [x[i : i + b].mean(0) for x in CENTRED for i in range(len(x) - b + 1)]
    return N * b / ((N - b) * len(means)) * squares(means)


def lag(k):
    return sum(x[: len(x) - k].T @ x[k:] for x in CENTRED if k < len(x)) / N


def spectral(b, window):
    return lag(0) + sum(WINDOWS[window](k / b) * (lag(k) + lag(k).T) for k in range(1, 400))


def weighted_bm(b, window):
    w = [WINDOWS[window](k / b) for k in range(b + 2)]
    return sum(k * (w[k - 1] - 2 * w[k] + w[k + 1]) * bm(k) for k in range(1, b + 1))


FORMULAS = [
    ({"method": "bm"}, bm, 1),
    ({"method": "obm"}, obm, 1),
    ({"method": "spaced_bm", "spacing": 4}, lambda b: bm(b, 4 * b // 13), 1),
    *[
        ({"method": method, "window": w}, lambda b, w=w, f=formula: f(b, w), q)
        for method, formula in [("spectral", spectral), ("weighted_bm", weighted_bm)]
        for w, q in zip(WINDOWS, [1, 1, 2, 2, 1, 2], strict=True)
        if method == "spectral" or w not in ("truncated", "quadratic_spectral")
    ],
]


def assert_agrees(expected, **keywords):
    result = azt.tavc(CHAINS, **keywords)
    assert result.attrs["fallback"] == "none"
    np.testing.assert_allclose(result["tavc"], expected, rtol=1e-8)
    return result


@pytest.mark.parametrize("lugsail", [None, (3, 0.4), "zero", "adaptive", "over", "three"], ids=str)
@pytest.mark.parametrize(("keywords", "formula", "q"), FORMULAS)
def test_batch_and_window_methods(keywords, formula, q, lugsail):
    b, log_ratio = 13, np.log(N / 4 / 13)
    if lugsail == "three":
        lugsail = azt.Combination((1.67, -0.33, -0.34), (1, 2, 4))
        expected = 1.67 * formula(13) - 0.33 * formula(6) - 0.34 * formula(3)
    else:
        r, c = {
            None: (1, 0),
            "zero": (2, 2**-q),
            "adaptive": (2, (log_ratio + 1) / (2**q * log_ratio + 1)),
            "over": (3, 2 / (1 + 3**q)),
        }.get(lugsail, lugsail)
        expected = (formula(b) - c * formula(b // r)) / (1 - c)
    keywords = keywords | {"batch_size": b, "lugsail": lugsail}
    assert_agrees(expected, **keywords)
    np.testing.assert_allclose(N * azt.mcse(CHAINS, **keywords)["x"] ** 2, np.diag(expected), 1e-8)


def test_an_indefinite_estimate_is_raised_above_itself_and_the_plain_one():
    """With the truncated window, weighted_bm is a difference of two large terms."""
    indefinite = weighted_bm(13, "truncated")
    with pytest.warns(azt.TAVCWarning, match="Too few draws"):
        result = azt.tavc(CHAINS, method="weighted_bm", window="truncated", batch_size=13)
    assert np.linalg.eigvalsh(indefinite)[0] < 0
    assert "not positive definite" in result.attrs["fallback"]
    for bound in (indefinite, bm(13)):
        ratios = np.linalg.eigvals(np.linalg.solve(result["tavc"], bound))
        np.testing.assert_allclose(ratios.real.max(), 1)


def test_lugsail_method_and_the_figures_that_follow():
    expected, sample_cov = 2 * bm(12) - bm(4), np.cov(np.concatenate(CHAINS).T)
    result = assert_agrees(expected, method="lugsail", batch_size=12)
    ratio = np.linalg.solve(sample_cov, expected)
    direction = result["worst_direction"].values
    np.testing.assert_allclose(result["sample_cov"], sample_cov, rtol=1e-10)
    np.testing.assert_allclose(result["multi_ess"], N / np.linalg.det(ratio) ** (1 / 3))
    np.testing.assert_allclose(result["worst_ess"], N / np.linalg.eigvals(ratio).real.max())
    np.testing.assert_allclose(ratio @ direction, N / result["worst_ess"].item() * direction)


@pytest.mark.parametrize(("rule", "size"), [("sqrt", 15), ("cuberoot", 6)])
def test_fixed_rules_go_by_the_shortest_chain(rule, size):
    assert assert_agrees(bm(size), method="bm", batch_size=rule).attrs["batch_size"] == size


def test_dai_and_jones():
    pairs = [(lag(k) + lag(k).T + lag(k + 1) + lag(k + 1).T) / 2 for k in range(0, 100, 2)]
    sums = 2 * np.cumsum(pairs, axis=0) - lag(0)
    stop = np.argmax(np.diff(np.linalg.det(sums)) <= 0)
    assert_agrees(sums[stop], method="initial_sequence")


@pytest.mark.parametrize("rule", ["positive", "monotone", "convex", "first_negative"])
def test_geyer(rule):
    expected = []
    for c in np.array([np.diag(lag(k)) for k in range(200)]).T:
        pairs = c[0::2] + c[1::2]
        k = np.argmax(pairs <= 0)
        kept = [*pairs[:k], 0]
        if rule == "monotone":
            kept = [min(kept[: i + 1]) for i in range(k)]
        if rule == "convex":  # the lowest chord over each point
            kept = [
                min(
                    np.interp(i, [a, b], [kept[a], kept[b]])
                    for a in range(i + 1)
                    for b in range(i, k + 1)
                )
                for i in range(k)
            ]
        expected.append(2 * sum(kept) - c[0] + (c[2 * k] if rule == "first_negative" else 0))
    mcse = azt.mcse(CHAINS, method="initial_sequence", rule=rule)["x"]
    np.testing.assert_allclose(N * mcse**2, expected, rtol=1e-8)


@pytest.mark.parametrize("order", [1, 3])
def test_vector_autoregression(order):
    lags = range(order)
    toeplitz = np.block([[lag(i - j) if i >= j else lag(j - i).T for j in lags] for i in lags])
    ahead = np.vstack([lag(k + 1) for k in lags])
    phi = np.linalg.solve(toeplitz, ahead)
    inverse = np.linalg.inv(np.eye(3) - phi.reshape(order, 3, 3).sum(axis=0))
    expected = inverse.T @ (lag(0) - ahead.T @ phi) @ inverse
    assert_agrees(expected, method="autoregressive", order=order)


def test_order_one_is_the_exponential_estimator():
    variance, rho = np.diag(lag(0)), np.diag(lag(1)) / np.diag(lag(0))
    mcse = azt.mcse(CHAINS, method="autoregressive", order=1)["x"]
    np.testing.assert_allclose(N * mcse**2, variance * (1 + rho) / (1 - rho), rtol=1e-8)


@pytest.mark.parametrize("mean", [0, 200, 1e6, 1e9])
def test_batch_means_lose_no_digits_to_a_large_mean(mean):
    """The reference centres the same rounded draws first, which is exact."""
    values = ar1([0.2, 0.9], 2, 600) + mean
    chains = Affine(Source.of(values), lambda block: block.values - mean, 2)
    options, basis = Options("bm", batch_size=12, lugsail=(3, 0.5)), Basis(*[np.eye(2)] * 2, 1)

    def plain(b):
        means = (values - mean).reshape(-1, b, 2).mean(axis=1)
        return b / (len(means) - 1) * squares(means)

    found = estimator_for(options).joint(chains, basis, options)
    np.testing.assert_allclose(found.value, 2 * plain(12) - plain(4), rtol=1e-11)
