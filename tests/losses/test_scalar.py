import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from arviz_tavc import TAVCWarning
from arviz_tavc.losses import Check, Linex, QuadQuad, Squared, Stein, linex_debias

LOSSES = [Squared(), Stein(), Linex(-4), Linex(1.5), Check(0.1), Check(0.7), QuadQuad(0.2)]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=repr)


def density(z):
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@pytest.mark.parametrize(
    ("loss", "below", "above"),
    [
        (Squared(), 0.25, 0.25),
        (Stein(), np.log(2) - 0.5, 0.5 - np.log(1.5)),
        (Linex(-2), (np.e - 2) / 4, 1 / np.e / 4),
        (Check(0.2), 0.4, 0.1),
        (QuadQuad(0.2), 0.2, 0.05),
    ],
)
def test_values(loss, below, above):
    assert_allclose(loss([-0.5, 0, 0.5]), [below, 0, above])


@pytest.mark.parametrize("loss", [loss for loss in LOSSES if loss != Stein()], ids=repr)
@pytest.mark.parametrize("bias", [-0.3, 0.1])
def test_normal_expectation_by_quadrature(loss, bias):
    integral = integrate.quad(
        lambda e: loss(e) * density((e - bias) / 0.2) / 0.2, -3, 3, points=[0]
    )
    assert_allclose(loss.expected(bias, 0.2), integral[0])


@every_loss
@pytest.mark.parametrize(("scale", "dof"), [(0.7, 5), (1.3, 60)])
def test_chi_square_expectation_by_quadrature(loss, scale, dof):
    def integrand(x):
        return loss(scale * x / dof - 1) * x ** (dof / 2 - 1) * np.exp(-x / 2)

    integral = integrate.quad(integrand, 0, 900, points=[dof / scale, 3 * dof])[0]
    assert_allclose(loss.risk(scale, dof), integral / 2 ** (dof / 2) / special.gamma(dof / 2))


@every_loss
def test_multiplier_and_bias_are_minima(loss):
    dof, steps = np.array([4, 30, 5000]), np.array([[-1e-4], [0], [1e-4]])
    assert (loss.risk(loss.multiplier(dof) + steps, dof).argmin(axis=0) == 1).all()
    sd = np.array([0.01, 0.3])
    assert (loss.expected(loss.optimal_bias(sd) + steps, sd).argmin(axis=0) == 1).all()


@pytest.mark.parametrize("tau", [0.01, 0.4, 0.9])
def test_optima_solve_their_equations(tau):
    s = np.sqrt(2 / 50)
    z = (1 / Check(tau).multiplier(50, distribution="normal") - 1) / s
    assert_allclose(special.ndtr(z) - s * density(z), tau, rtol=1e-6)
    assert_allclose(Check(tau).optimal_bias(3), -3 * special.ndtri(tau), rtol=1e-6)
    u = QuadQuad(tau).optimal_bias(3) / 3
    slope = u * (tau - (2 * tau - 1) * special.ndtr(-u)) + (2 * tau - 1) * density(u)
    assert_allclose(slope, 0, atol=1e-8)


def test_linex_wants_no_bias_at_minus_two():
    assert_allclose(Linex(-2).multiplier(1000), 1, atol=1e-5)


def test_infinite_losses_are_infinite_without_a_warning():
    assert Stein()(-1.5) == Linex(-10)(-100) == Linex(10).risk(1, 4) == np.inf
    assert Stein().expected(-1, 0.1) == np.inf


def test_stein_loss_of_a_matrix():
    estimate, truth = stats.wishart(9, np.eye(3)).rvs(2, random_state=1)
    ratio = np.linalg.solve(truth, estimate)
    expected = np.trace(ratio) - np.log(np.linalg.det(ratio)) - 3
    assert_allclose(Stein().of_matrix(estimate, truth), expected)


@pytest.mark.parametrize("t", [0.16, 0.5, 0.99, 1.6, 20])
@pytest.mark.parametrize("sign", [-1, 1])
def test_linex_rule_lessens_the_bias_where_it_is_used(t, sign):
    bias, variance = sign * np.sqrt(4 * t), 4
    c = (variance - bias**2) / (1.5 * variance * bias - bias**3)
    adjusted = linex_debias(10 + bias, bias=bias, variance=variance)
    assert_allclose(adjusted, 10 + bias - c * variance / 2)
    assert abs(adjusted - 10) < abs(bias)


@pytest.mark.parametrize("t", [0, 0.15, 1.2, 1.5, 1.59])
def test_linex_rule_is_held_back_elsewhere(t):
    with pytest.warns(TAVCWarning, match="left as they are"):
        assert linex_debias(10, bias=-3, variance=9 / t if t else 1e300) == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Linex(0), "Squared"),
        (lambda: Linex(np.nan), "finite"),
        (lambda: Check(1), "tau"),
        (lambda: QuadQuad("0.1"), "tau"),
        (lambda: Squared().expected(0, -1), "sd must"),
        (lambda: Squared().multiplier(0), "dof must"),
        (lambda: Squared().multiplier(9, distribution="t"), "'chi2', 'normal'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
