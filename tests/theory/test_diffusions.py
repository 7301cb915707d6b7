import numpy as np
import pytest
from numpy.testing import assert_allclose

from arviz_tavc.theory import GradientDiffusion, OrnsteinUhlenbeck, euler_maruyama

observables = pytest.mark.parametrize(("observable", "power"), [("linear", 1), ("quadratic", 2)])


@observables
def test_ou_covariance_sum_and_cumulant_give_the_tavc(observable, power):
    process = OrnsteinUhlenbeck(2, 3, observable=observable)
    assert_allclose(process.tavc(), 9 / 4 if power == 1 else 81 / 16)
    lags = process.autocovariance(3000, dt=0.01)
    assert_allclose(0.01 * (2 * lags.sum() - lags[0]), process.tavc(dt=0.01))
    assert_allclose(process.tavc(dt=1e-5), process.tavc())
    curvature = (process.cumulant(1e-4) + process.cumulant(-1e-4)) / 1e-8
    assert_allclose(curvature, process.tavc(), rtol=1e-6)


@pytest.mark.parametrize("observable", ["linear", "quadratic"])
def test_ou_rate_function_is_the_legendre_transform(observable):
    process = OrnsteinUhlenbeck(2, 3, observable=observable)
    transform = max(k * 1.3 - process.cumulant(k) for k in np.linspace(-2, 2, 20_001))
    assert_allclose(process.rate_function(1.3), transform, rtol=1e-6)


@observables
def test_ou_simulation_has_the_stated_autocovariance(observable, power):
    process = OrnsteinUhlenbeck(2, 3, observable=observable)
    centred = process.simulate(4, dt=0.2, chains=100_000, random_seed=1) ** power - process.mean()
    products = centred * centred[:, :1]
    error = products.mean(0) - process.autocovariance(4, dt=0.2)
    assert (np.abs(error) < 4 * products.std(0) / np.sqrt(100_000)).all()


@observables
def test_grid_solution_matches_ou(observable, power):
    process = OrnsteinUhlenbeck(2, 3, observable=observable)
    grid = np.sinh(np.linspace(-5, 5, 8001))  # uneven, and so wide that the density underflows
    solved = GradientDiffusion(lambda x: x**2, grid, sigma=3)
    inner = np.abs(grid) < 10
    solution = solved.poisson_solution(grid**power)
    assert_allclose(solution[inner], process.poisson_solution(grid[inner]), rtol=1e-4, atol=1e-5)
    assert_allclose(solved.tavc(grid**power), process.tavc(), rtol=1e-4)
    assert_allclose(solved.cumulant(grid**power, 0.1), process.cumulant(0.1), rtol=1e-4)


def test_double_well_poisson_solution_cumulant_and_simulation_agree():
    grid = np.linspace(-4, 4, 801)
    wells = GradientDiffusion(lambda x: x**4 / 4 - x**2 / 2, grid)
    curvature = (wells.cumulant(grid, 1e-3) + wells.cumulant(grid, -1e-3)) / 1e-6
    assert_allclose(curvature, wells.tavc(grid), rtol=1e-4)
    paths = euler_maruyama(lambda x: x - x * x * x, 0, 10_000, dt=0.02, chains=1000, random_seed=2)
    # The variance of 1000 averages has a relative error of 4.5%.
    assert_allclose(200 * paths.mean(1).var(), wells.tavc(grid), rtol=0.15)


def test_euler_maruyama_without_noise_is_eulers_method():
    path = euler_maruyama(lambda x: -x, [1, 2], 5, dt=0.1, sigma=0, chains=3)
    assert_allclose(path, np.broadcast_to(np.outer(0.9 ** np.arange(1, 6), [1, 2]), (3, 5, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: euler_maruyama(lambda x: -(x**3), 10, 50, dt=1), "take dt below"),
        (lambda: euler_maruyama(lambda x: x[0], [1, 2], 5, dt=1, chains=2), "shape"),
        (lambda: GradientDiffusion(np.square, [0, 2, 1]), "increasing"),
        (lambda: GradientDiffusion(np.square, [-99, 0, 99]), "too steep"),
        (lambda: OrnsteinUhlenbeck(observable="cubic"), "'linear', 'quadratic'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
