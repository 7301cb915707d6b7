"""Sample the eight schools of Rubin (1981) in two ways, and ask which run can be believed."""

import warnings
from typing import Any

import pymc as pm

import arviz_tavc as azt


def eight_schools(centred: bool) -> Any:
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 10)
        z = pm.Normal("z", mu, tau, shape=8) if centred else mu + tau * pm.Normal("z", shape=8)
        pm.Normal("y", z, [15, 10, 16, 11, 9, 11, 10, 18], observed=[28, 8, -3, 7, -1, 1, 18, 12])
        return pm.sample(chains=4, target_accept=0.9, random_seed=1, progressbar=False, quiet=True)


def main() -> None:
    sound, unsound = eight_schools(centred=False), eight_schools(centred=True)
    names = ["mu", "tau"]
    with warnings.catch_warnings(action="ignore", category=azt.TAVCWarning):  # the tables say it
        answers = {
            "Can I believe the non-centred run?": azt.summary(sound, names),
            "How many digits may I print?": azt.report(sound, names),
            "And the centred run?": azt.summary(unsound, names),
            "Do they agree?": azt.compare_runs(sound, unsound, var_names=names),
        }
    for question, answer in answers.items():
        print(f"\n== {question}\n\n{answer}")

    print("\n== What the answers rest on\n")
    for method in ("auto", "bm", "obm", "lugsail"):
        result = azt.tavc(sound, method=method)
        ess, volume = result["multi_ess"].item(), azt.confidence_region(result)["volume"].item()
        print(f"{method:8} Multivariate ESS {ess:6,.0f}   95% volume {volume:.1e}")


if __name__ == "__main__":
    main()
