"""Sample the eight-schools model, and ask how far its posterior means can be trusted."""

import arviz as az
import pymc as pm

import arviz_tavc as azt

# Rubin (1981). ArviZ ships the effects; only its newer releases ship their standard errors too.
STANDARD_ERRORS = [15, 10, 16, 11, 9, 11, 10, 18]


def eight_schools() -> pm.Model:
    effects = az.load_arviz_data("centered_eight")["observed_data"]["obs"]
    with pm.Model(coords={"school": effects["school"].values}) as model:
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        offset = pm.Normal("offset", dims="school")
        theta = pm.Deterministic("theta", mu + tau * offset, dims="school")
        pm.Normal("obs", theta, STANDARD_ERRORS, observed=effects.values, dims="school")
    return model


def main() -> None:
    with eight_schools():
        idata = pm.sample(chains=4, target_accept=0.95, random_seed=1, progressbar=False)
    names = ["mu", "tau", "theta"]
    print(azt.summary(idata, var_names=names))

    print(f"\n{'method':8} {'batch size':>10} {'multi ESS':>10} {'95% volume':>11} {'radius':>7}")
    for method in ("auto", "bm", "obm", "lugsail"):
        result = azt.tavc(idata, var_names=names, method=method)
        region = azt.confidence_region(result)
        print(
            f"{method:8} {result.attrs.get('batch_size', '-'):>10} "
            f"{result['multi_ess'].item():10.0f} {region['volume'].item():11.3g} "
            f"{region['radius'].item():7.3f}"
        )


if __name__ == "__main__":
    main()
