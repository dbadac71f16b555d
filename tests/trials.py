"""Small made-up trials for the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts

ROLES = {"treatment": "arm", "outcome": "y", "surrogates": ["s1", "s2"], "covariates": ["age"]}


def trial(n=400, seed=0):
    """A randomized trial in which y = 2·s1 + s2 + age/10 + noise, and treatment raises s1 alone."""
    rng = np.random.default_rng(seed)
    age, arm = rng.integers(20, 80, n), rng.integers(0, 2, n)
    s1 = (arm * age / 40 + rng.normal(size=n)).round(3)
    s2 = (age / 50 + rng.normal(size=n)).round(3)
    y = (2 * s1 + s2 + age / 10 + rng.normal(size=n)).round(3)
    sex = rng.choice(["F", "M"], n)
    return pd.DataFrame({"age": age, "sex": sex, "arm": arm, "s1": s1, "s2": s2, "y": y})


def study_of(data=None, **changes):
    return ts.Study(trial() if data is None else data, **{"randomized": True} | ROLES | changes)


def public_file(name):
    """A public data file kept beside the checkout. Its terms keep it out of the repository."""
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not here")
    return path
