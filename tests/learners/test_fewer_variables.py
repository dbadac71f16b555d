"""Learners that may read only so many surrogates, or only some; and wide additive models."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from pytest import approx

import treesurr as ts
from tests.cautions import found
from tests.trials import LINEAR, QUICK, trial
from treesurr.learners.point_table import best_subset
from treesurr.nuisance import additive
from treesurr.workflow.relearning import check_against_data

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")
NAMES = ["s1", "s2", "s3", "s4"]
STUDY = f"""
data = "trial.csv"
treatment = "arm"
outcome = "y"
surrogates = {NAMES}
covariates = ["age"]
randomized = true
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home, data = tmp_path_factory.mktemp("home"), trial(200)
    s3, s4 = np.random.default_rng(1).normal(size=(2, 200)).round(2)
    data.assign(s3=s3, s4=s4, y=data.y + 1.5 * s3).to_csv(home / "trial.csv", index=False)
    (home / "study-as-run.toml").write_text(STUDY)
    return home


@pytest.fixture(scope="module")
def study(home):
    return ts.load_study(home / "study-as-run.toml")


def learned(learner, study):
    return learner.fit(study, cross_fit=False).endpoint_


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (ts.BoundTree, {"nuisances": LINEAR}),
        (ts.AdjustedTree, QUICK | {"n_draws": 2}),
        (ts.AdjustedTree, QUICK | {"n_draws": 2, "responder": True, "max_depth": 2}),
    ],
)
def test_a_tree_is_the_best_of_those_on_each_named_pair(study, kind, settings):
    limited = learned(kind(max_variables=2, **settings), study)
    each = [learned(kind(variables=pair, **settings), study) for pair in combinations(NAMES, 2)]
    best = min(each, key=lambda endpoint: endpoint.record.solver.objective)
    assert limited.record.solver.proven_optimal
    assert limited.fingerprint == best.fingerprint


def test_a_point_table_keeps_the_measurements_that_matter_most(study):
    tables = [learned(ts.PointTable(max_variables=k, nuisances=LINEAR), study) for k in (1, 2, 9)]
    assert [list(table.variables) for table in tables[:2]] == [["s1"], ["s1", "s3"]]
    assert tables[2].fingerprint == learned(ts.PointTable(nuisances=LINEAR), study).fingerprint


@pytest.mark.parametrize("seed", range(5))
def test_branch_and_bound_finds_the_best_subset_of_a_regression(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(30, 7)) @ rng.normal(size=(7, 7))
    y = X @ rng.normal(size=7) + rng.normal(size=30)

    def explained(members):
        return y @ y - np.linalg.lstsq(X[:, list(members)], y)[1][0]

    for size in range(1, 7):
        best = max(combinations(range(7), size), key=explained)
        assert best_subset(list(range(7)), size, explained) == list(best)


def test_a_named_decoy_is_kept_with_a_caution():
    data = trial().assign(copy=lambda d: d.s1 + np.random.default_rng(1).normal(0, 0.6, 400))
    study = ts.Study(data, treatment="arm", outcome="y", surrogates=["s1", "copy"], randomized=True)
    endpoint = learned(ts.AdjustedTree(variables="copy", n_draws=2, **QUICK), study)
    assert list(endpoint.variables) == ["copy"]
    found(endpoint.record.cautions, "decoys-named", columns=["copy"])
    found(endpoint.record.cautions, "variables-fixed", columns=["copy"])


@pytest.mark.parametrize("settings", [{"variables": []}, {"variables": "s9"}, {"max_variables": 0}])
@pytest.mark.parametrize("kind", [ts.BoundTree, ts.PointTable])
def test_bad_settings_are_refused(study, kind, settings):
    with pytest.raises(ts.TreesurrError, match="variables"):
        learned(kind(nuisances=LINEAR, **settings), study)


@pytest.mark.parametrize(
    "learner",
    [
        ts.BoundTree(max_depth=2, max_variables=1, n_thresholds=4),
        ts.BoundTree(max_depth=2, variables=["s2", "s3"], n_thresholds=4),
        ts.PointTable(max_variables=2, n_thresholds=4),
    ],
)
def test_verify_learns_it_again_and_the_second_solver_agrees(home, study, learner):
    pytest.importorskip("pydl85")
    checks = check_against_data(home, learned(learner, study), [], 60)
    assert [check.passed for check in checks] == [True, True, True]


@pytest.mark.parametrize("signs", [[0] * 12, [1, -1] + [0] * 10])
@pytest.mark.parametrize("n", [40, 300])
def test_the_additive_model_is_the_penalized_fit_with_the_least_gcv(n, signs):
    """With 40 subjects it is solved in its dual form, and with 300 from its normal equations."""
    rng = np.random.default_rng(n)
    values, weights = rng.normal(size=(n, 12)), rng.exponential(size=n)
    values[:, 2], values[:, 3] = values[:, 2].round(), 1.0
    labels = 3 * values[:, 0] - 3 * values[:, 1] + np.abs(values[:, 4]) + rng.normal(0, 0.3, n)
    model, shares = additive.AdditiveModel.of(values, labels, weights), weights / weights.sum()
    owners = [(j, *ends) for j, k in enumerate(model.knots) for ends in pairwise(k)]
    Z = np.column_stack([values[:, j].clip(a, b) / values[:, j].std() for j, a, b in owners])
    Z, y = Z - shares @ Z, labels - shares @ labels
    bends = np.diff(np.eye(len(owners)), axis=0)[np.diff([j for j, *_ in owners]) == 0]

    def smoother(penalty):
        prior = additive.SLOPE_PENALTY * np.eye(len(owners)) + penalty * bends.T @ bends
        return Z @ np.linalg.solve(Z.T * shares @ Z + prior, Z.T * shares)

    def gcv(hat):
        return shares @ (y - hat @ y) ** 2 / max(1 - (1 + hat.trace()) / model.size, 1e-3) ** 2

    curves = model.curves(np.arange(12) != 3, np.array(signs))
    fitted = curves.at(values).sum(axis=1)
    assert model.is_wide == (n == 40)
    expected = min(map(smoother, additive.BEND_PENALTIES), key=gcv) @ y
    assert fitted - shares @ fitted == approx(expected, abs=1e-6)
