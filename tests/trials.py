"""Small made-up trials for the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts

ROLES = {"treatment": "arm", "outcome": "y", "surrogates": ["s1", "s2"], "covariates": ["age"]}
LINEAR = ts.Nuisances(
    outcome_model="linear", propensity_model="linear", surrogate_score_model="linear"
)
QUICK = {"nuisances": LINEAR, "sampler": "linear"}


def trial(n=400, seed=0):
    """A randomized trial in which y = 2·s1 + s2 + age/10 + noise, and treatment raises s1 alone."""
    rng = np.random.default_rng(seed)
    age, arm = rng.integers(20, 80, n), rng.integers(0, 2, n)
    s1 = (arm * age / 40 + rng.normal(size=n)).round(3)
    s2 = (age / 50 + rng.normal(size=n)).round(3)
    y = (2 * s1 + s2 + age / 10 + rng.normal(size=n)).round(3)
    sex = rng.choice(["F", "M"], n)
    return pd.DataFrame({"age": age, "sex": sex, "arm": arm, "s1": s1, "s2": s2, "y": y})


def cluster_trial(clusters=24, per_stratum=2, treated=1, uneven=0.5, effect=0.0, seed=0):
    """As `trial`, with so many `treated` clinics in each region. A clinic shifts s1 and y."""
    rng = np.random.default_rng(seed)
    clinic = np.arange(clusters).repeat(
        np.ceil(15 * rng.lognormal(0, uneven, clusters)).astype(int)
    )
    data = trial(len(clinic), seed).assign(clinic=clinic, region=clinic // per_stratum)
    data["arm"] = 1 * (clinic % per_stratum < np.resize(treated, clusters)[data.region])
    beds, on_s1, on_y = rng.normal(size=(3, clusters))[:, clinic]
    data["s1"] = effect * data.arm + on_s1 / 2 + data.region % 3 + rng.normal(size=len(data))
    noise = on_y + rng.normal(size=len(data))
    return data.assign(beds=beds, y=2 * data.s1 + data.s2 + data.age / 10 + noise)


def stratified_trial(n=900, effects=(0, 0, 0), seed=0):
    """As `trial`, in three sites. Those that treat more of their subjects also do better."""
    rng, data = np.random.default_rng(seed), trial(n, seed)
    site = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    arm = 1 * (rng.random(n) < np.array([0.2, 0.5, 0.85])[site])
    s1 = site + arm * np.array(effects)[site] + rng.normal(size=n)
    return data.assign(site=site, arm=arm, s1=s1, y=2 * s1 + data.s2 + site + rng.normal(size=n))


def study_of(data=None, **changes):
    return ts.Study(trial() if data is None else data, **{"randomized": True} | ROLES | changes)


def ancova(values, data):
    """The effect on these values, adjusted for age."""
    return np.linalg.lstsq(data[["arm", "age"]].assign(one=1), values)[0][0]


def public_file(name):
    """A public data file kept beside the checkout. Its terms keep it out of the repository."""
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not here")
    return path
