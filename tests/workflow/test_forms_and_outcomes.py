"""`run`, then `verify`, for every form of rule and kind of outcome."""

from dataclasses import replace

import pytest

import treesurr as ts
from tests.trials import trial
from treesurr.documents.dossier import build
from treesurr.documents.exports.program import Templates
from treesurr.documents.exports.released import code_of, is_export
from treesurr.workflow import run

STUDY = """
data = "trial.csv"
treatment = "arm"
randomized = true
surrogates = ["s1", "s2"]
{outcome}
[endpoint]
method = "{method}"
{size}
[nuisances]
outcome_model = "linear"
surrogate_score_model = "linear"
[comparison]
methods = ["{method}"]
n_folds = 2
n_bootstrap = 40
n_refits = 2
"""
SURVIVAL = 'outcome = "days"\n[survival]\nlandmark = 10\nhorizon = 100\n'
OUTCOMES = {
    "continuous": 'outcome = "y"',
    "binary": 'outcome = "high"',
    "ordinal": 'outcome = "grade"\n[ordinal]\ngrade = ["low", "middle", "high"]',
    "gated": 'outcome = "high"\n[composite]\nrescued = 0',
    "survival": f'{SURVIVAL}event = "died"',
    "rmst": f'{SURVIVAL}event = "died"\nmeasure = "rmst"',
    "competing": f'{SURVIVAL}event = "cause"\nevent_values = [1]\ncompeting = [2]',
}
FORMS = {
    "tree": ("adjusted-tree", "max_depth = 1"),
    "points": ("point-table", "max_cuts = 2\nn_thresholds = 3"),
    "linear": ("bound-linear", ""),
}


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """`run` without the documents, which are slow to make and which `verify` only hashes."""
    monkeypatch.setattr(run, "plots_of", lambda *_: {})
    monkeypatch.setattr(run, "requirements_text", lambda solver: "")
    monkeypatch.setattr("treesurr.trial.power.N_QUANTILES", 2)
    monkeypatch.setattr(build, "dossier_files", lambda *_, **__: {"dossier.pdf": b""})
    monkeypatch.setattr("treesurr.documents.diagram.has_sheet", lambda _: False)
    monkeypatch.setattr("treesurr.documents.dossier.timing.survival_files", lambda _: {})
    monkeypatch.setattr("treesurr.evaluation.comparison.resized", lambda _: [])
    data = trial(160)
    rank, row = data.y.rank(), data.index.to_series()
    data.assign(
        high=1 * (rank > 80),
        grade=(rank // 54).map({0: "low", 1: "middle", 2: "high"}),
        rescued=row % 11 == 0,
        days=rank,
        died=1 * (row % 9 > 0),
        cause=(row % 9).map({0: 0, 1: 2}).fillna(1),
    ).to_csv(tmp_path / "trial.csv", index=False)

    def submit(form, outcome):
        method, size = FORMS[form]
        text = STUDY.format(outcome=OUTCOMES[outcome], method=method, size=size)
        (tmp_path / "study.toml").write_text(text)
        return ts.run(tmp_path / "study.toml", tmp_path / "out").endpoint

    return submit


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("form", FORMS)
def test_a_fresh_folder_verifies(submit, tmp_path, form, outcome):
    rule = submit(form, outcome).rule
    assert rule.form == form and rule.variables
    checks = {c.name: c.passed for c in ts.verify(tmp_path / "out", data=tmp_path).checks}
    assert False not in checks.values()
    assert checks["Exported code"] and checks["Test cases"] and checks["Learning again"]
    assert repr(ts.load_endpoint(tmp_path / "out/endpoint.json").rule) == repr(rule)


@pytest.mark.parametrize(("limits", "accepted"), [((0, 1), True), ((0, 2), False)])
def test_the_whole_limits_that_version_0_3_wrote_are_no_edit(submit, limits, accepted):
    endpoint = submit("points", "binary")
    record = endpoint.record.model_copy(update={"versions": {"treesurr": "0.3.0"}})
    endpoint = replace(endpoint, record=record)
    then = replace(endpoint, rule=endpoint.rule.model_copy(update={"limits": limits}))
    assert is_export(code_of(then, "python", Templates("0.3.0")), endpoint, "python") == accepted
