"""The solvers against slow transcriptions of their formulas, and against exact processes."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats
from support import ar1, labelled

import arviz_tavc as azt

P = np.array([[0.6, 0.3, 0.1, 0], [0.1, 0.7, 0.1, 0.1], [0, 0.2, 0.5, 0.3], [0.3, 0, 0.1, 0.6]])
G = np.array([[0.0, 1], [1, -2], [0, 0.5], [3, 0]])
CHAIN = azt.theory.FiniteChain(P)
# About three standard errors at 1e5 draws; a segment sums the noise of all its draws.
SOLUTION_ERROR = {"lstd": 0.1, "sa": 0.1, "segments": 0.3}
SOLVERS = list(SOLUTION_ERROR)


def unequal_chains(rho, lengths):
    return [x[:n] for x, n in zip(ar1(rho, len(lengths), max(lengths)), lengths, strict=True)]


def transitions(chains):
    return np.vstack([x[:-1] for x in chains]), np.vstack([x[1:] for x in chains])


def test_least_squares_is_the_covariance_of_the_temporal_differences():
    chains = unequal_chains([0.8, -0.3], [70_000, 900, 41])
    now, ahead = transitions([np.hstack([x, np.sin(x)]) for x in chains])
    centre = (now + ahead).mean(axis=0) / 2
    now, ahead = now - centre, ahead - centre
    weights = np.linalg.solve(now.T @ (now - ahead), now.T @ now[:, :2])
    differences = now[:, :2] + (ahead - now) @ weights
    result = azt.poisson_tavc(chains, basis=np.sin)
    np.testing.assert_allclose(result["tavc"], differences.T @ differences / (len(now) - 4), 1e-8)
    states = result["state_values"].values
    solution = (np.hstack([states, np.sin(states)]) - centre) @ weights
    np.testing.assert_allclose(result["poisson_solution"], solution, atol=1e-8)


def test_lagged_values_give_the_tavc_of_a_least_squares_autoregression():
    process = azt.theory.AR([0.5, -0.4, 0.6])
    x = process.simulate(100_000, random_seed=1)[0]
    x -= x.mean()
    past = np.stack([x[2:-1], x[1:-2], x[:-3]], axis=1)
    phi, (squares,), *_ = np.linalg.lstsq(past, x[3:])
    result = azt.poisson_tavc(x, basis="lagged", basis_size=2)
    # They differ by the first two transitions, which have no full past.
    assert result["tavc"].item() == pytest.approx(squares / len(past) / (1 - phi.sum()) ** 2, 5e-4)


def test_the_thesis_recursion():
    states = CHAIN.simulate(3000, random_seed=2)[0]
    g, q, visits, total = G[states, 0], np.zeros(4), np.zeros(4), 0.0
    for n, (i, j) in enumerate(pairwise(states), 1):
        centred, before = g[n - 1] - g[:n].mean(), q[i]
        q[i] += n**-0.6 * (centred + q[j] - q[i])
        visits[i] += 1
        total += centred * (before - visits @ q / n)
    options = {"transform": lambda x: G[x, 0], "mesh": range(4), "step_exponent": 0.6}
    result = azt.poisson_tavc(states, "sa", **options)
    assert result["tavc"].item() == pytest.approx(2 * total / n - g.var(ddof=1), 1e-9)
    np.testing.assert_allclose(result["poisson_solution"][:, 0], q - visits @ q / n, 1e-9)


def test_segments_end_with_their_chain():
    chains = [CHAIN.simulate(n, random_seed=n)[0] for n in (400, 150, 9)]
    states = np.concatenate(chains)
    g = G - G[states].mean(axis=0)
    sums = np.zeros((4, 2))
    for chain in chains:
        for t, state in enumerate(chain):
            segment = g[chain[t : t + 7]]
            sums[state] += np.array([1, 1, 1, 1, 1, 1, 0.5])[: len(segment)] @ segment
    half = g.T @ sums - g[states].T @ g[states] / 2
    padded = np.stack([np.pad(1.0 * x, (0, 400 - len(x)), constant_values=np.nan) for x in chains])
    result = azt.poisson_tavc(
        padded, "segments", horizon=6, transform=lambda x: G[np.nan_to_num(x).astype(int)]
    )
    np.testing.assert_allclose(result["tavc"], (half + half.T) / len(states), 1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_finite_chain_that_is_not_reversible(solver):
    states = CHAIN.simulate(50_000, chains=4, random_seed=3)
    result = azt.poisson_tavc(states, solver, transform=lambda x: G[x])
    exact = CHAIN.tavc(G)
    sd = np.sqrt(np.diag(exact))
    # As good as batch means of 100 draws, at least: those would have 2,000 degrees of freedom.
    assert (abs(result["tavc"] - exact) < 2 * np.sqrt(2 / 2000) * sd * sd[:, None]).all()
    np.testing.assert_array_equal(result["state"], range(4))
    np.testing.assert_allclose(
        result["poisson_solution"], CHAIN.poisson_solution(G), atol=SOLUTION_ERROR[solver]
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_discrete_state_of_several_parameters(solver):
    states = CHAIN.simulate(100_000, random_seed=4)
    bits = np.stack([states // 2, states % 2], axis=-1)
    result = azt.poisson_tavc(bits, solver, transform=lambda x: G[2 * x[..., 0] + x[..., 1], 0])
    np.testing.assert_array_equal(result["state_values"], [[0, 0], [0, 1], [1, 0], [1, 1]])
    np.testing.assert_allclose(
        result["poisson_solution"], CHAIN.poisson_solution(G[:, :1]), atol=SOLUTION_ERROR[solver]
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"basis": "polynomial"},
        {"basis": "fourier"},
        {"basis": "fourier", "basis_size": 4, "mesh": [-2.5, 2.5]},
        {"basis": lambda x: np.tanh(x * [1, 2, 4])},
        {"solver": "sa"},
        {"solver": "sa", "mesh": 25},
        {"solver": "segments"},
    ],
)
def test_a_double_well_needs_more_than_a_linear_solution(options, double_well):
    path, exact = double_well
    result = azt.poisson_tavc(path, dt=0.02, **options)
    # 1,000 autocorrelation times leave a standard error of 6%; a linear solution is 45% short.
    assert result["tavc"].item() == pytest.approx(exact.tavc(lambda x: x), rel=0.2)
    wanted = np.interp([-1, -0.3, 0.3, 1], exact.grid, exact.poisson_solution(lambda x: x))
    found = np.interp([-1, -0.3, 0.3, 1], result["state"], result["poisson_solution"][:, 0])
    np.testing.assert_allclose(found, wanted, atol=0.2 * wanted.max())


@pytest.fixture(scope="module")
def double_well():
    path = azt.theory.euler_maruyama(
        lambda x: 2 * x - 2 * x**3, 0.0, 16_000, dt=0.02, chains=32, random_seed=5
    )
    exact = azt.theory.GradientDiffusion(lambda x: x**4 / 2 - x**2, np.linspace(-3, 3, 601))
    return path[:, 200:], exact


def test_cells_do_not_shrink_the_estimate_of_a_diffusion():
    path = azt.theory.OrnsteinUhlenbeck().simulate(400_000, dt=0.05, random_seed=6)
    result = azt.poisson_tavc(path, dt=0.05, basis="cells", mesh=8)
    assert result.attrs["basis"] == "observable, cells"
    assert result["tavc"].item() == pytest.approx(1, rel=0.08)


def test_the_thesis_steps_on_an_automatic_mesh():
    path = azt.theory.OrnsteinUhlenbeck().simulate(400_000, dt=0.2, random_seed=6)
    result = azt.poisson_tavc(path, "sa", 0.2, step_exponent=0.25)
    assert result["tavc"].item() == pytest.approx(1, rel=0.1)


def test_lagged_values_or_the_whole_state_mend_a_subset_of_the_parameters():
    both = ar1([0.2, 0.95], draws=25_000)
    data = {"sum": both @ [1, 0.3], "slow": both[..., 1]}
    exact = 1.2 / 0.8 + 0.09 * 1.95 / 0.05

    def estimate(**options):
        return azt.poisson_tavc(data, var_names="sum", **options)["tavc"].item()

    with pytest.warns(azt.TAVCWarning, match="not Markov"):
        assert estimate(basis="polynomial") < 0.4 * exact
    for call in (lambda: estimate(solver="sa"), azt.OnlinePoisson("sa").update(data["sum"]).result):
        with pytest.warns(azt.TAVCWarning, match="not Markov"):
            call()
    assert estimate() == pytest.approx(exact, rel=0.15)
    assert estimate(basis="polynomial", state_names=["sum", "slow"]) == pytest.approx(exact, 0.08)


def test_the_degrees_of_freedom_match_the_spread_of_the_estimates():
    draws = labelled(ar1([0.8] * 300, chains=2, draws=1000))
    ratios = 2000 * azt.mcse(draws, method="poisson")["x"].values ** 2 / 9
    dof = azt.tavc(draws.isel(k=0), method="poisson")["dof"].item()
    assert stats.iqr(np.log(ratios), scale="normal") == pytest.approx(np.sqrt(2 / dof), rel=0.25)
    assert np.median(ratios) == pytest.approx(1, abs=0.05)


def test_regions_are_calibrated_for_a_hundred_parameters():
    rho, ratios = np.linspace(-0.3, 0.8, 100), []
    for seed in range(6):
        result = azt.poisson_tavc(ar1(rho, seed=seed))
        mean, critical = result["sample_mean"].values, azt.confidence_region(result).critical_value
        estimated = mean @ np.linalg.solve(result["tavc"].values, mean) / critical
        ratios.append(estimated / (mean**2 @ ((1 - rho) / (1 + rho)) / stats.chi2.ppf(0.95, 100)))
    assert 0.85 < np.mean(ratios) < 1.02


def test_the_method_is_the_default_solver_and_each_parameter_stands_alone():
    draws = ar1([0.9, 0.2, -0.5], draws=3000) ** [1, 3, 1]
    np.testing.assert_allclose(
        azt.tavc(draws, method="poisson")["tavc"], azt.poisson_tavc(draws)["tavc"], 1e-6
    )
    alone = [azt.poisson_tavc(draws[..., k])["multi_ess"] for k in range(3)]
    np.testing.assert_allclose(azt.ess(draws, method="poisson")["x"], alone, 1e-6)
