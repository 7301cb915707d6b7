import numpy as np
import pytest
from support import ar1, judged, labelled

import arviz_tavc as azt

TWO = ar1([0.5, 0.2], chains=2)


def test_copies_are_named(judge):
    assert "copies (chain 2 repeats 0, 3 repeats 1)" in judge(TWO[[0, 1, 0, 1]])[1]


@pytest.mark.parametrize(
    "call",
    [
        azt.tavc,
        azt.mcse,
        azt.poisson_tavc,
        lambda x: azt.tavc(x, method="bm"),
        lambda x: azt.OnlineTAVC().update(x).result(),
        lambda x: azt.poisson_tavc(x, transform=np.square),
        lambda x: azt.bounds.interval(x, rho=0.5, transform=lambda d: d > 0),
    ],
)
def test_copies_count_once(call):
    once, copied = call(TWO), judged(call, TWO[[0, 0, 1, 0]])[0]
    for name in set(once) - {"guaranteed"}:
        np.testing.assert_allclose(copied[name], once[name])


def test_chains_that_share_their_noise_and_merge():
    merged = TWO[[0, 0, 1]]
    merged[1, :20] += 0.5 ** np.arange(20)[:, None]
    assert "1 repeats 0" in judged(azt.mcse, merged)[1]


def test_chains_that_agree_in_one_parameter_or_by_standing_still_are_no_copies():
    shared = TWO.copy()
    shared[1, :, 0] = shared[0, :, 0]
    assert not judged(azt.mcse, shared)[1]
    rare = np.zeros((4, 1000))
    rare[0, [5, 300, 310]] = 1
    assert judged(azt.tavc, labelled(rare[..., None]))[0]["n_draws"] == 4000
