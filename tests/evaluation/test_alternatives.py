"""The shortlist of sets of measurements."""

import io
import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.base import clone

import treesurr as ts
from tests.cautions import codes, found
from tests.trials import LINEAR, QUICK
from treesurr.evaluation import alternatives as module
from treesurr.study.config import read_study_file
from treesurr.workflow.job import prepare

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")
NAMES = ["a", "twin", "b", "idle", "moved"]
TREE = ts.AdjustedTree(n_draws=2, **QUICK)
FAST = {"n_folds": 2, "n_bootstrap": 100}


def twins(n=500, seed=0):
    """y = a + b + age + noise. Treatment moves a, b, and one of the two that do not matter."""
    rng = np.random.default_rng(seed)
    arm, (age, a, b, idle, moved, error, noise) = rng.integers(0, 2, n), rng.normal(size=(7, n))
    a, b, moved = a + 0.6 * arm, b + 0.6 * arm, moved + 0.6 * arm
    columns = {"a": a, "twin": a + 0.05 * error, "b": b, "idle": idle, "moved": moved}
    return pd.DataFrame({"arm": arm, "age": age, **columns, "y": a + b + age + noise}).round(3)


def study_of(data):
    roles = {"treatment": "arm", "outcome": "y", "surrogates": NAMES, "covariates": ["age"]}
    return ts.Study(data, randomized=True, **roles)


@pytest.fixture(scope="module")
def study():
    return study_of(twins())


@pytest.fixture(scope="module")
def listed(study):
    return ts.alternatives(study, method=TREE, **FAST)


def test_each_twin_has_a_set_and_no_set_has_an_idle_measurement(listed):
    assert set(listed.table.variables) == {("a", "b"), ("twin", "b")}
    assert [tuple(each.variables) for each in listed.endpoints] == list(listed.table.variables)
    assert list(listed.by_cost.cost) == [1, 2, 3]
    assert json.loads(json.dumps(listed.to_dict()))["table"][0]["variables"][1] == "b"


@pytest.mark.parametrize("kind", [ts.BoundTree, ts.PointTable])
def test_the_other_methods_list_the_twins_too(study, kind):
    table = ts.alternatives(study, method=kind(nuisances=LINEAR), **FAST).table
    assert set(table.variables) == {("a", "b"), ("twin", "b")}


def test_a_row_that_every_fold_lists_has_the_figures_of_compare(study, listed):
    row = listed.table.iloc[0]
    fixed = clone(TREE).set_params(variables=row.variables)
    compared = ts.compare(study, [fixed], **FAST).table.iloc[0]
    assert row.folds == 2
    for figure in ("effect", "effect_low", "captured", "trial_size", "trial_size_high"):
        assert row[figure] == approx(compared[figure])
    assert fixed.fit(study).endpoint_.fingerprint == listed.endpoints[0].fingerprint


def test_any_row_can_be_locked_with_the_weaker_of_its_evidence_and_the_choice_s(listed, tmp_path):
    for number, (row, endpoint) in enumerate(zip(listed.rows, listed.endpoints, strict=True)):
        endpoint.save(path := tmp_path / f"{number}.json")
        (evidence,) = (record := ts.load_endpoint(path).record).evidence
        assert evidence.basis == "held out"
        assert evidence.effects.score == approx(min(row.effect.value, listed.choice.effect.value))
        found(record.cautions, "chosen-from-list", rows=2)


def test_no_held_out_outcome_reaches_a_fold_s_choice(monkeypatch):
    def first_fold(data):
        kept, scoring = [], module.score_held_out
        with monkeypatch.context() as patch:
            patch.setattr(
                module, "score_held_out", lambda *a, **k: kept.append(scoring(*a, **k)) or kept[0]
            )
            ts.alternatives(study_of(data), method=ts.BoundTree(nuisances=LINEAR), **FAST)
        return kept[0].fits[module.CHOICE][0].fingerprint, kept[0].cohort.person[:100]

    data = twins(300)
    before, held = first_fold(data)
    data.loc[held, "y"] += 10 * data.idle[held]
    assert first_fold(data)[0] == before


def test_a_measurement_can_be_forbidden_or_required(study):
    def sets(**wishes):
        result = ts.alternatives(study, method=TREE, **FAST, **wishes)
        return list(result.table.variables), codes(result.cautions)

    assert sets(forbid="a")[0] == sets(require=["TWIN"])[0] == [("twin", "b")]
    with_idle, told = sets(require="idle", forbid="twin")
    assert with_idle == [("a", "b", "idle")]
    assert "required-not-read" in told


def test_costs_order_the_rows_and_trace_what_money_buys(study):
    result = ts.alternatives(study, method=TREE, costs={"a": 3, "twin": 50, "b": 8}, **FAST)
    assert list(result.table.cost) == [11, 58]
    assert result.by_cost.cost.is_monotonic_increasing
    subjects = result.by_cost.set_index("cost").trial_size
    assert subjects[11] < subjects[3]


def test_a_rule_that_needs_many_measurements_is_listed_whole():
    rng = np.random.default_rng(0)
    arm, names = rng.integers(0, 2, 400), [f"s{j}" for j in range(7)]
    data = pd.DataFrame(rng.normal(size=(400, 7)) + 0.3 * arm[:, None], columns=names)
    data = data.assign(arm=arm, y=data[names[:6]].sum(axis=1) + rng.normal(size=400))
    study = ts.Study(data, treatment="arm", outcome="y", surrogates=names, randomized=True)
    table = ts.PointTable(nuisances=LINEAR)
    assert list(ts.alternatives(study, method=table, **FAST).table.variables) == [(*names[:6],)]
    few = ts.alternatives(study, method=table, max_variables=2, **FAST)
    assert {*map(len, few.table.variables)} == {2}


def test_a_measurement_that_adds_little_fit_but_carries_the_effect_is_kept():
    data = twins(1500).assign(b=lambda d: d.idle + 2 * d.arm, a=lambda d: d.a - 0.6 * d.arm)
    data = data.assign(twin=data.age**2, idle=data.age**3)
    data["y"] = data.a + 0.15 * data.b + np.random.default_rng(1).normal(0, 0.3, 1500)
    table = ts.alternatives(study_of(data), method=ts.PointTable(nuisances=LINEAR), **FAST).table
    assert list(table.variables) == [("a", "b")]


def test_an_outcome_of_pure_noise_draws_a_caution():
    data = twins(200).assign(y=np.random.default_rng(5).normal(size=200))
    result = ts.alternatives(study_of(data), method=TREE, **FAST)
    assert "no-set-beyond-chance" in codes(result.cautions)
    assert result.table.captured.isna().all()
    assert str(result)


@pytest.mark.parametrize(
    ("wishes", "named"),
    [
        ({"require": "a", "forbid": "a"}, "both"),
        ({"forbid": NAMES}, "forbid"),
        ({"require": "twine"}, "twin"),
        ({"costs": {"a": -1}}, "cost"),
        ({"costs": [1, 2]}, "costs"),
        ({"tolerance": 5}, "tolerance"),
        ({"require": ["a", "b"], "max_variables": 1}, "max_variables"),
        ({"method": "bound-linear"}, "point-table"),
    ],
)
def test_bad_wishes_are_refused(study, wishes, named):
    with pytest.raises(ts.TreesurrError, match=named):
        ts.alternatives(study, **wishes)


STUDY = f"""
data = "trial.csv"
treatment = "arm"
outcome = "y"
surrogates = {NAMES}
covariates = ["age"]
randomized = true
[comparison]
methods = ["bound-tree"]
n_folds = 2
n_bootstrap = 100
n_refits = 2
[alternatives]
costs = {{ a = 9 }}
[endpoint]
method = "bound-tree"
max_depth = 2
"""


def test_a_row_is_locked_by_the_command_or_by_run_with_the_same_evidence(cli, tmp_path):
    twins(300).to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY + 'variables = ["a", "b"]')
    command = ("alternatives", "study.toml", "--jobs", 1)
    printed = cli(*command, "--lock", 2, "-o", "row.json", "--format", "csv").stdout
    assert list(pd.read_csv(io.StringIO(printed)).variables) == ["twin, b", "a, b"]
    assert "--out" in cli(*command, "--lock", 2, status=1).stderr

    row, ran = ts.load_endpoint("row.json"), ts.run("study.toml", "out")
    assert ran.endpoint.fingerprint == row.fingerprint
    assert ran.endpoint.record.evidence == row.record.evidence
    assert "chosen-from-list" in codes(ran.endpoint.record.cautions)
    assert (tmp_path / "out" / "alternatives.csv").read_text() == printed


@pytest.mark.parametrize(("rival", "passes"), [("outcome-linear", 1), ("sampling-linear", 2)])
def test_sharing_the_comparisons_folds_changes_no_figure(tmp_path, rival, passes):
    """A rival with a sampler changes the folds' shortcuts, so the list then has its own pass."""
    twins(200).to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY.replace('["bound-tree"]', f'["{rival}"]'))
    job = prepare(read_study_file(tmp_path / "study.toml"), tmp_path)
    with mock.patch.object(module, "score_held_out", wraps=module.score_held_out) as own_pass:
        compared, listed = job.compare_and_list(None)
    assert 1 + own_pass.call_count == passes
    assert listed.to_dict() == job.alternatives(None).to_dict()
    assert compared.to_dict() == job.compare(None, with_own=True, sizes=True).to_dict()
