import json
import subprocess

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.optional import need_program
from tests.trials import study_of

LM = """
fits <- sapply(split(d <- read.csv(file("stdin")), d$trial), function(one) {
  c(coef(lm(cbind(s1, y) ~ arm, one))[2, ], nrow(one))
})
cat(format(summary(lm(fits[2, ] ~ fits[1, ], weights = fits[3, ]))$r.squared, digits = 15))
"""


def centres(on_score, on_outcome, k=30):
    """The true effects have these spreads, and are unrelated. Within an arm, R² is 0.64."""
    rng = np.random.default_rng(0)
    trial = np.repeat(np.arange(k), 2 * rng.integers(20, 60, k))
    arm, (shared, own) = np.arange(len(trial)) % 2, rng.normal(size=(2, len(trial)))
    first, second = 0.3 + rng.normal(size=(2, k))[:, trial] * [[on_score], [on_outcome]]
    columns = {"s1": arm * first + shared, "y": arm * second + 0.8 * shared + 0.6 * own}
    return pd.DataFrame({"trial": trial, "arm": arm, **columns})


def judged(data):
    return ts.meta_analyze(study_of(data, surrogates=["s1"], covariates=[], trial="trial"), "s1")


def test_it_equals_weighted_least_squares_in_r():
    data = centres(0.3, 0.3)
    command = [need_program("Rscript"), "--vanilla", "-e", LM]
    printed = subprocess.check_output(command, input=data.to_csv(), text=True)
    assert judged(data).two_stage_r2 == pytest.approx(float(printed), rel=1e-9)


@pytest.mark.parametrize(
    ("spreads", "flat"),
    [
        ((0, 0.5), "the score"),
        ((0.5, 0), "the outcome"),
        ((0, 0), "both the score and the outcome"),
    ],
)
def test_an_effect_that_does_not_vary_is_named_before_the_two_stage_r2(spreads, flat):
    meta = judged(centres(*spreads))
    content = json.loads(json.dumps(meta.to_dict(), allow_nan=False))
    assert content["r2"] is None and meta.side == "undecided"
    assert f"effects on {flat} hardly vary" in meta.findings()[0]
    assert [p < 0.05 for p in content["heterogeneity_p"].values()] == [*map(bool, spreads)]
    assert f"two-stage R² is {content['two_stage_r2']:.2f}" in " ".join(str(meta).split())


def test_without_true_variation_it_repeats_the_correlation_within_arms():
    meta = judged(centres(0, 0, k=200))
    assert meta.two_stage_r2 == pytest.approx(0.64, abs=0.12)
    stated = meta.findings()[-2].partition("sampling errors, here ")[2][:4]
    assert float(stated) == pytest.approx(0.64, abs=0.02)


def test_two_trials_have_none():
    assert judged(centres(0.3, 0.3, k=2)).two_stage_r2 is None
