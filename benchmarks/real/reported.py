"""How well the figures of `report` hold, and the errors of HDIs, of a ratio and of elpd_loo.

Usage: python benchmarks/real/reported.py [MODEL ...]      (five minutes, once trust.py has sampled)
"""

import sys
import warnings

import arviz as az
import numpy as np
import xarray as xr
from chains import MODELS, load
from scipy import optimize, stats
from trust import SAMPLE

import arviz_tavc as azt


def printed_figures(name: str) -> tuple[float, float]:
    """Return how often twice the printed ± holds the truth, and what rounding adds to the error.

    The truth is the figure of all chains together. The second number is a ratio of root mean
    squared errors, of the printed figures to the unrounded ones.
    """
    chains = load(name)
    posterior = chains.posterior[chains.free]
    truth, held, misses = azt.report(posterior).to_numpy().ravel(), [], []
    for group in np.arange(posterior.sizes["chain"]).reshape(-1, 4)[:15]:
        plain, full = (azt.report(posterior.isel(chain=group), errors=x) for x in (False, True))
        cells = (x.to_numpy().ravel() for x in (plain, plain.mcse, plain.text, full.text))
        for exact, value, mcse, text, with_error in zip(truth, *cells, strict=True):
            if "±" in with_error:
                centre, error = map(float, with_error.split("±"))
                held.append(abs(centre - exact) <= 2 * error)
                misses.append([(float(text) - exact) / mcse, (value - exact) / mcse])
    rounded, unrounded = np.sqrt(np.mean(np.square(misses), axis=0))
    return float(np.mean(held)), rounded / unrounded


def hdi_ends(runs: int = 400, prob: float = 0.89) -> None:
    """Print the coverage of each end of an HDI that lies at or near the edge of the support."""
    laws = {
        "normal": stats.norm(),
        "half-normal": stats.halfnorm(),
        **{f"normal above {x}": stats.truncnorm(x, 9) for x in (-1, -1.3, -1.6)},
        **{f"gamma({x})": stats.gamma(x) for x in (1.5, 2, 3)},
        "lognormal": stats.lognorm(1),
        "inverse gamma(3)": stats.invgamma(3),
        "beta(8, 1.5)": stats.beta(8, 1.5),
    }
    scores = np.linspace(-6, 6, 12_001)
    normal = azt.theory.AR(0.5).simulate(1000, chains=4 * runs, random_seed=1)
    normal = normal.reshape(runs, 4, 1000).transpose(1, 2, 0)
    for name, law in laws.items():
        below = optimize.minimize_scalar(
            lambda x, law=law: law.ppf(x + prob) - law.ppf(x),
            bounds=(0, 1 - prob),
            options={"xatol": 1e-9},
        ).x
        values = np.interp(normal / normal.std(), scores, law.ppf(stats.norm.cdf(scores)))
        table = azt.report(values, ci_kind="hdi", ci_prob=prob)
        miss = table.to_numpy()[:, 2:] - law.ppf([below, below + prob])
        lower, upper = (abs(miss) < 1.96 * table.mcse.to_numpy()[:, 2:]).mean(axis=0)
        print(f"HDI of {name}: lower end {lower:.3f}, upper end {upper:.3f}")


def ratio(run: xr.DataTree) -> float:
    return float(run["posterior"]["mu"].mean(SAMPLE) / run["posterior"]["tau"].mean(SAMPLE))


def elpd_loo(run: xr.DataTree) -> float:
    return az.loo(run, reff=1).elpd


def functions() -> None:
    posterior = load("schools").posterior
    seen, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    density = posterior["theta"].copy(data=stats.norm.logpdf(seen, posterior["theta"], errors))
    groups = {"posterior": posterior[["mu", "tau"]], "log_likelihood": density.to_dataset(name="y")}
    whole = xr.DataTree.from_dict(groups)
    runs = [whole.isel(chain=group) for group in np.arange(160).reshape(-1, 4)]
    for function in (ratio, elpd_loo):
        values = np.array([*map(function, runs)])
        mcse = np.array([azt.mcse(run, function, progressbar=False)["x"].item() for run in runs])
        covered = (abs(values - values.mean()) < 1.96 * mcse).sum()
        size = np.sqrt(np.mean(mcse**2)) / values.std(ddof=1)
        print(f"{function.__name__}: {covered} of {len(runs)} covered, MCSE / spread {size:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or [name for name, model in MODELS.items() if not model.culprits]
    found = {name: printed_figures(name) for name in names}
    held, added = np.transpose([*found.values()])
    print(f"Held: {held.mean():.3f}, least {held.min():.3f} in {[*found][held.argmin()]}")
    print(f"Rounding multiplies the error by {added.mean():.2f}, at most {added.max():.2f}")
    hdi_ends()
    functions()
