import ast
import json
import pickle
import re
import tomllib
from pathlib import Path
from string import Formatter

import pytest

import treesurr as ts
from tests.documents.dossiers import word_text
from tests.trials import study_of, trial
from treesurr.endpoint.record import Record
from treesurr.errors import caution, holding
from treesurr.report import findings
from treesurr.report.blocks import caution_blocks
from treesurr.report.document import advice_text, document_files
from treesurr.report.findings import Finding, Severity, by_severity, catalogue
from treesurr.report.numbers import Interval

DECOY = Finding.of("decoy", columns=["{s}|"], score=0.314, outcome=Interval(0.0, -0.1, 0.1))
OPPOSED = trial().assign(y=lambda data: data.y - 6 * data.arm)


def test_a_finding_reads_as_its_sentence_and_holds_its_facts():
    assert DECOY.startswith('The score follows "{s}|"') and "by 0.31 and" in DECOY
    assert DECOY.endswith("0.00 (-0.10 to 0.10).")
    assert DECOY.facts["outcome"] == {"value": 0, "low": -0.1, "high": 0.1}
    assert (DECOY.code, DECOY.severity, DECOY.side) == ("decoy", Severity.FAULT, "against")


@pytest.mark.parametrize(
    ("code", "facts", "words"),
    [
        (
            "design-trial-left-out",
            {"count": 1, "one_arm": True, "trials": ["T0"]},
            "1 trial with only one arm (T0)",
        ),
        (
            "design-trial-left-out",
            {"count": 2, "one_arm": False, "trials": ["T1", "T2"]},
            "2 trials with under 2 subjects in an arm (T1, T2)",
        ),
        (
            "covariates-imputed",
            {"outcome_table": False, "columns": {"age": 1200, "sex": 5}},
            "in the table were imputed, with an indicator: age (1,200), sex (5).",
        ),
        ("column-absent", {"column": "age", "files": ["b.csv"]}, 'no column "age" in "b.csv"'),
        ("average-effect-only", {"cause": 0}, "There are no covariates, so only the average"),
        (
            "weights-extreme",
            {"censoring": True, "above": 10, "subjects": 3, "cut": 20},
            "weights for censoring are extreme",
        ),
        (
            "encoding-guessed",
            {"file": "t", "encoding": "cp1252", "has_example": True, "example": "Malmö"},
            'read as cp1252, which gives "Malmö".',
        ),
        (
            "row-numbers-assumed",
            {"file": "t", "first": "1", "numbered": True, "column": "id", "value": "101"},
            'row numbers, so column "id" begins with "101".',
        ),
        (
            "score-reverses",
            {"columns": ["s"], "has_others": False, "others": "", "rises": True}
            | {
                "value_before": "scores 4",
                "before": "s ≤ 1",
                "value_after": "scores 2",
                "after": "s > 1",
            },
            "scores 4 if s ≤ 1 but scores 2 if s > 1, although elsewhere the score rises",
        ),
    ],
)
def test_facts_choose_the_right_words(code, facts, words):
    """Snapshots, for other tests assert the facts alone."""
    assert words in Finding.of(code, **facts)


def test_findings_come_once_each_by_severity_and_otherwise_in_order():
    first, second = map(Finding.from_text, ("first", "second"))
    note = Finding.of("outcome-from-gate")
    assert by_severity(note, first, DECOY, second, first) == (DECOY, first, second, note)


def test_a_finding_survives_the_trip_to_another_process():
    assert pickle.loads(pickle.dumps(DECOY)).to_dict() == DECOY.to_dict()


def test_held_cautions_are_told_even_after_a_refusal():
    with pytest.warns(ts.TreesurrWarning) as told, pytest.raises(ts.TreesurrError), holding():
        caution("few-events", events=3)
        raise ts.TreesurrError("no")
    assert told[0].message.args[0].facts == {"events": 3}


def test_codes_severities_and_facts_survive_saving(tmp_path):
    endpoint = ts.OutcomeLinear().fit(study_of(OPPOSED)).endpoint_
    endpoint = endpoint.with_cautions(DECOY, "Mine.")
    endpoint.save(tmp_path / "e.json")
    again = ts.load_endpoint(tmp_path / "e.json")
    assert again.record == endpoint.record and "findings" not in again.record.chosen
    assert [each.to_dict() for each in again.record.cautions] == [
        each.to_dict() for each in endpoint.record.cautions
    ]
    written = json.loads((tmp_path / "e.json").read_text("utf-8"))
    assert written["format_version"] == 1 and written["record"]["cautions"][-1] == "Mine."


def test_a_releases_cautions_load_and_the_fatal_ones_keep_their_force():
    sample = Path(__file__).parents[1] / "endpoint" / "samples" / "tree-format-1.json"
    written = json.loads(sample.read_text("utf-8"))["record"]
    texts = ["Anything.", "The endpoint points the wrong way: in the learning data it does."]
    cautions = Record.model_validate(written | {"cautions": texts}).cautions
    assert [(each, each.code, each.fatal) for each in cautions] == [
        (texts[0], "uncoded", False),
        (texts[1], "wrong-way", True),
    ]


def test_every_result_lists_its_findings():
    data = trial().assign(s1=lambda table: table.s1.mask(table.index < 40))
    study = study_of(data.assign(y=data.y + 9 * data.arm))
    learner = ts.OutcomeLinear().fit(study)
    results = {
        "direct-effect": ts.compare(study, [learner], n_bootstrap=40),
        "effect-misstated": ts.diagnose(learner, study, n_refits=2),
        "trial-scores-missing": ts.analyze(learner.endpoint_, data, treatment="arm"),
    }
    for code, result in results.items():
        findings = json.loads(json.dumps(result.to_dict(), allow_nan=False))["findings"]
        assert code in [each["code"] for each in findings]
        assert [each["text"] for each in findings] == list(result.cautions)
    assert ts.power(learner.endpoint_, effect=1).to_dict()["findings"] == []


def test_rewording_changes_no_code_and_no_severity(monkeypatch):
    def found():
        cautions = ts.diagnose(ts.BoundLinear().fit(study), study, n_refits=2).cautions
        return [(each.code, each.severity) for each in cautions]

    study = study_of(OPPOSED)
    before = found()
    for code, entry in findings.catalogue().items():
        monkeypatch.setitem(entry, "text", f"Other words for {code}.")
    assert found() == before and before[0][1] is Severity.FATAL


# --------------------------------------------------------------------------------------------------
# The code and the catalogue must agree, also for a caution that no other test provokes.
# --------------------------------------------------------------------------------------------------

PACKAGE = Path(ts.__file__).parent


def uses():
    """Each call that makes a finding, as its place, its code and the names of its facts."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            makes = isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "caution",
                "Finding.of",
            )
            if makes and path.name != "errors.py":
                code = ast.literal_eval(node.args[0])
                yield f"{path.name}:{node.lineno}", code, {each.arg for each in node.keywords}


def fields(code):
    return [
        (name, spec) for _, name, spec, _ in Formatter().parse(catalogue()[code]["text"]) if name
    ]


def test_every_call_gives_the_facts_that_its_sentence_needs():
    for place, code, facts in uses():
        assert {re.split(r"[.[]", name)[0] for name, _ in fields(code)} <= facts, place


def test_every_code_is_used_and_is_worded_once():
    files = [
        tomllib.loads(path.read_text("utf-8")) for path in PACKAGE.glob("report/catalogue/*.toml")
    ]
    assert sorted(code for file in files for code in file) == sorted({use[1] for use in uses()})


def test_every_entry_is_well_formed():
    for code, entry in catalogue().items():
        assert entry.keys() <= {"text", "severity", "remedy"}, code
        assert entry.get("severity", "caution").upper() in Severity.__members__, code
        # A field inside a format would let a user's text be read as part of that format.
        assert not any("{" in spec for _, spec in fields(code)), code


def test_a_remedy_is_kept_out_of_a_document_and_given_to_the_author():
    for code, entry in catalogue().items():
        assert "remedy" not in entry or entry["text"].count(f" {entry['remedy']}") == 1, code
    hurried = Finding.of("time-limit", seconds=5)
    assert "time_limit" in hurried and "time_limit" not in hurried.statement
    assert DECOY.statement == DECOY
    blocks = caution_blocks([hurried])
    text = word_text(document_files("dossier", "A title", blocks))
    assert text.endswith(hurried.statement) and "time_limit" in advice_text(blocks)
