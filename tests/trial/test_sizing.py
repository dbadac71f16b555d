"""Every plan reaches its power, and R's rpact gives the same size from what is printed."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import treesurr as ts
from tests.optional import numbers_from_r
from tests.trial.test_power import ENDPOINT
from treesurr.errors import collecting
from treesurr.trial.power import SizingPlan


def power_by_integration(plan, trial):
    """Welch's power from the enrolled sizes, with no noncentral t distribution."""
    m, kept = plan.cluster_size, 1 - plan.dropout
    sizes = np.array([trial.n_treated, trial.n_per_arm])
    completers = stats.binom(m, kept)
    design_effect = 1 + (completers.moment(2) / completers.mean() - 1) * plan.icc
    variances = design_effect * np.square(trial.sd) / (sizes * kept)
    dfs = sizes / m * completers.sf(0) - 1
    assert dfs.min() > 0.9999
    df = variances.sum() ** 2 / (variances**2 / dfs).sum()
    bar = stats.t.isf(plan.alpha / 2, df)
    shift = abs(trial.effect + trial.margin) / math.sqrt(variances.sum())

    def rejects(quantile):
        scaled = bar * math.sqrt(special.chdtri(df, quantile) / df)
        return special.ndtr(shift - scaled) + (0 if trial.margin else special.ndtr(-shift - scaled))

    return integrate.quad(rejects, 0, 1, epsabs=1e-6, full_output=True)[0]


def magnitudes(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


PLANS = st.builds(
    SizingPlan,
    alpha=st.sampled_from([0.001, 0.05, 0.2]),
    power=st.floats(0.5, 0.99),
    dropout=st.floats(0, 0.95),
    allocation=magnitudes(0.01, 100),
    cluster_size=st.just(1) | st.integers(2, 200),
    icc=st.floats(0, 1),
)


@settings(max_examples=60, deadline=None)
@given(PLANS, magnitudes(0.01, 30), magnitudes(0.1, 10), st.sampled_from([0, 0.3]))
@example(SizingPlan(allocation=0.33, dropout=0.2), 3, 1, 0)
def test_every_plan_reaches_its_power(plan, effect, treated_sd, margin):
    trial = plan.design(effect, (treated_sd, 1), margin)
    assert trial.power >= plan.power
    assert trial.power == pytest.approx(power_by_integration(plan, trial), abs=1e-3)
    assert 0 <= round(trial.n_treated - plan.allocation * trial.n_per_arm, 3) <= plan.cluster_size


def test_the_standard_error_is_that_of_clusters_which_lose_subjects_at_random():
    trial = SizingPlan(dropout=0.4, cluster_size=4, icc=0.6).design(0.3, (1, 1))
    rng, shape = np.random.default_rng(0), (10_000, trial.n_per_arm // 4)
    left = rng.binomial(4, 0.6, shape)
    means = rng.normal(0, np.sqrt(0.6 * left**2 + 0.4 * left)).sum(axis=1) / left.sum(axis=1)
    assert trial.std_error == pytest.approx(math.sqrt(2) * means.std(), rel=0.02)


ANY_SIZE = magnitudes(1e-60, 1e60) | st.floats() | st.floats(0, 1)
EXTREME = (
    "outcome_effect",
    "margin",
    "sd",
    "outcome_sd",
    "alpha",
    "power",
    "dropout",
    "allocation",
)


@settings(max_examples=60, deadline=None)
@given(
    ANY_SIZE,
    st.dictionaries(st.sampled_from(EXTREME), ANY_SIZE, max_size=2),
    st.none() | st.integers(0, 10**13),
)
@example(1, {"sd": 1e-300}, None)
@example(1, {"allocation": 0.01}, 5)
@example(0, {}, 50)
@example(1e40, {"sd": 1e-40, "alpha": 1e-12}, None)
def test_an_extreme_request_gets_a_sound_plan_or_a_refusal(effect, options, n_per_arm):
    try:
        with collecting():
            found = ts.power(ENDPOINT, effect=effect, n_per_arm=n_per_arm, **options)
    except ts.TreesurrError:
        return
    assert (found.target_power or 0) <= found.power <= 1
    assert min(found.n_treated, found.n_per_arm) >= 2
    json.dumps(found.to_dict(), allow_nan=False)
    assert not re.search(r"\b(nan|inf)\b", str(found))


@pytest.mark.parametrize(
    "options",
    [
        {"effect": 0.2, "margin": 0.3, "allocation": 2, "dropout": 0.1},
        {"effect": 1.3, "cluster_size": 50, "icc": 0.05},
        {"effect": -4, "allocation": 0.33, "dropout": 0.2},
        {"effect": 1, "n_per_arm": 2000},
        {"effect": 0.05, "n_per_arm": 20},
        {"effect": 1, "power": 0.999999, "alpha": 2e-6},
    ],
)
def test_rpact_gives_the_same_size_from_what_is_printed(options):
    found = ts.power(ENDPOINT, **options)
    printed = " ".join(re.search("rpact:(.*)gsDesign:", str(found), re.DOTALL)[1].split())
    code = f"with(as.list(getSampleSizeMeans({printed})), c(nFixed1, nFixed2))"
    sizes = numbers_from_r(["rpact"], code, pd.DataFrame([0]))
    assert list(sizes) == pytest.approx([found.n_treated, found.n_per_arm], rel=1e-3)


@pytest.mark.parametrize("options", [{"alpha": 1e-8}, {"effect": 0, "n_per_arm": 50}])
def test_no_arguments_are_given_that_rpact_would_refuse(options):
    assert not ts.power(ENDPOINT, **{"effect": 1} | options).sequential
