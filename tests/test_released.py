"""A released call learns the endpoint that it always did.

`samples/fingerprints.json` holds what commit fecd23e learned from these studies. Never regenerate
it: a difference means that a promise to users is broken.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from treesurr.learners.methods import make_learner

PINNED = Path(__file__).parent / "samples" / "fingerprints.json"
ROLES = {
    "treatment": "arm",
    "outcome": "y",
    "surrogates": ["s1", "s2", "grade"],
    "covariates": ["age", "sex"],
    "randomized": True,
}
STUDIES = {
    "continuous": {},
    "binary": {"outcome": "response", "composite": {"rescued": "learn"}},
    "confounded": {"treatment": "chosen", "outcome": "confounded", "randomized": False},
    "clustered": {"cluster": "clinic", "strata": "region"},
    "survival": {"outcome": "time", "survival": {"event": "died", "landmark": 90, "horizon": 800}},
    "imputed": {"surrogates": ["s1", "gappy", "grade"], "incomplete": "impute"},
}
METHODS = [
    *("adjusted-tree", "point-table", "bound-tree", "bound-linear"),
    *("sampling-tree", "sampling-linear", "outcome-tree", "outcome-linear"),
    *("single-tree", "single-linear"),
]
FITS = [(study, method) for study in STUDIES for method in METHODS]
FITS += [("binary", "gates-alone"), ("survival", "gates-alone")]


def made_up(n=240):
    """RandomState's stream is frozen, and the values are rounded, so every machine agrees."""
    rng = np.random.RandomState(28)
    clinic, age, sex = np.arange(n) // 6, rng.randint(20, 80, n), rng.randint(0, 2, n)
    arm, risk = clinic % 2, (age - 50) / 20
    s1 = (arm * (1 + sex / 2) + risk / 2 + rng.normal(size=n)).round(2)
    s2 = (arm / 2 + rng.normal(size=n)).round(2)
    y = (2 * s1 + s2**2 / 2 + risk + rng.normal(size=n)).round(2)
    time, censoring = rng.exponential(700 * np.exp(s1 / 2)), rng.uniform(200, 2500, n)
    chosen = 1 * (s1 + risk + rng.normal(size=n) > 0.5)
    return pd.DataFrame({"arm": arm, "s1": s1, "s2": s2, "y": y, "age": age}).assign(
        sex=np.array(["F", "M"])[sex],
        clinic=clinic,
        region=np.where(clinic < 20, "north", "south"),
        grade=np.digitize(s1 + s2 + rng.normal(size=n), [0, 1, 2]),
        gappy=np.where(np.arange(n) % 7 == 0, np.nan, s2),
        response=1 * (y > 2),
        rescued=rng.random_sample(n) < 0.1,
        chosen=chosen,
        confounded=(y + 2 * risk).round(2),
        time=np.minimum(time, censoring).round() + 1,
        died=1 * (time < censoring),
    )


@cache
def study_named(name):
    return ts.Study(made_up(), **ROLES | STUDIES[name])


def fingerprint_of(study, method):
    return make_learner(method, {}).fit(study_named(study)).endpoint_.fingerprint


@pytest.mark.parametrize(("study", "method"), FITS)
def test_a_released_method_learns_the_released_endpoint(study, method):
    assert fingerprint_of(study, method) == json.loads(PINNED.read_text("utf-8"))[study][method]
