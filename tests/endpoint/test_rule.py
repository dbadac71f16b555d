import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import found
from tests.endpoint import made_up
from tests.endpoint.made_up import DIED, STATUS, gated_linear, gated_tree, gates_alone, surviving
from treesurr.endpoint.arithmetic import ROWS_AT_ONCE, evaluate, leaf_numbers
from treesurr.endpoint.endpoint import rule_blocks
from treesurr.endpoint.file import digest
from treesurr.endpoint.record import Column
from treesurr.endpoint.rule import EventTime, Gate, Leaf, LinearRule, Split, TreeRule, Variable
from treesurr.endpoint.wording import meaning
from treesurr.errors import collecting
from treesurr.report.blocks import run_together

# --------------------------------------------------------------------------------------------------
# Gates, event times and limits: their scores, their refusals, their words and their file.
# --------------------------------------------------------------------------------------------------

SAMPLES = Path(__file__).parent / "samples"
NAMES = ["os_days", "died", "rescued", "pfs_days", "CNSR", "crp"]
_ = None
# The columns above, then the tree's leaf and score, and the formula's score, worked by hand.
SUBJECTS = [
    (180, 1, _, _, _, _, -1, 0, 96.5),
    (0, 1, 1, 0, 0, 1, -1, 0, 96.5),
    (181, 1, 1, _, _, _, -2, 0.25, 96.75),
    (179, 0, 1, 179, 0, 1, _, _, _),
    (180, _, 0, 180, 1, 1, _, _, _),
    (_, 1, 1, 180, 1, 1, _, _, _),
    (400, 0, _, 400, 1, 1, _, _, _),
    (180, 0, 0, 180, 1, 3, 1, 0.8125, 1779.5),
    (181, _, 0, 181, 0, 4, 2, 0.7215, 1771),
    (900, 1, 0, 90, 0, _, 3, 0.31, _),
    (900, 1, 0, 180, 0, 2, 4, 0.5, 1478),
    (900, 1, 0, 179, 1, 2, _, _, _),
    (900, 0, 0, 900, 1, 200, 2, 0.7215, 180),
    (900, 0, 0, 900, 1, -4, 1, 0.8125, 1825),
]
TABLE = pd.DataFrame(SUBJECTS, columns=[*NAMES, "leaf", "tree", "linear"], dtype=float)
PINNED = {
    "tree": "0394ed562f331b7ee047902d4807805a38ca1466138b81e7f81d8f1b9a0eefb1",
    "linear": "ce84c9fbcb2e52ba277b256a873a958df69fdf40b901b84eecd59c0a0e08427a",
}


def cautions(endpoint, table):
    with collecting() as told:
        endpoint.score(table)
    return told


@pytest.mark.parametrize("form", PINNED)
def test_files_of_format_2_keep_their_fingerprints_and_scores(form):
    endpoint = ts.load_endpoint(SAMPLES / f"{form}-format-2.json")
    assert endpoint.fingerprint == PINNED[form]
    np.testing.assert_array_equal(endpoint.score(TABLE), TABLE[form])
    assert endpoint.score(TABLE[:0]).empty


def test_a_gated_subject_has_a_negative_leaf():
    np.testing.assert_array_equal(gated_tree().leaves(TABLE).astype(float), TABLE.leaf)


def test_format_2_is_written_only_where_it_is_needed(tmp_path):
    limited = made_up.locked(made_up.linear().rule.model_copy(update={"limits": (0, 1)}))
    newer = [gated_tree(), gated_linear(), gates_alone(), limited, surviving(made_up.tree().rule)]
    for endpoint in newer:
        endpoint.save(tmp_path / "e.json", force=True)
        assert json.loads((tmp_path / "e.json").read_bytes())["format_version"] == 2
        assert ts.load_endpoint(tmp_path / "e.json") == endpoint
    for sample in SAMPLES.glob("*-format-1.json"):
        ts.load_endpoint(sample).save(tmp_path / "e.json", force=True)
        assert json.loads((tmp_path / "e.json").read_bytes()) == json.loads(sample.read_bytes())


def test_a_file_that_says_format_1_and_holds_gates_is_refused(tmp_path):
    document = json.loads((SAMPLES / "tree-format-2.json").read_bytes()) | {"format_version": 1}
    del document["checksum"]
    (tmp_path / "e.json").write_text(json.dumps(document | {"checksum": digest(document)}))
    with pytest.raises(ts.TreesurrError, match='format 1, which has no "event_times"'):
        ts.load_endpoint(tmp_path / "e.json")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"gates": [Gate(variable="a", score=0)] * 2}, "asked twice"),
        ({"event_times": [DIED, DIED]}, "stands twice"),
        ({"event_times": [DIED], "gates": [Gate(variable="os_days", score=0)]}, "as a number"),
        ({"event_times": [{**dict(DIED), "events": [2]}]}, "not among the values"),
        ({"event_times": [{**dict(DIED), "events": []}]}, "at least 1"),
        ({"event_times": [{**dict(DIED), "landmark": -1}]}, "greater than or equal"),
        ({"limits": (1, 0)}, "lower limit"),
    ],
)
def test_steps_that_make_no_sense_are_refused(parts, message):
    with pytest.raises(ValueError, match=message):
        LinearRule(variables=(), intercept=0, terms=(), **parts)


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [
        ("os_days", -1, "negative time. Count time from randomization"),
        ("os_days", pd.Timestamp("2024-01-31"), "a date, not a duration. Subtract"),
        *(("pfs_days", d, "a date") for d in ("31JAN2024", "1/31/24", "2024-01-31T10", 20240131)),
        ("crp", pd.Timedelta(days=3), "in days according to the table, but in mg/L"),
        ("died", 2, r"yes \(1\) for an event, and no \(0\) for censoring. Recode"),
        ("CNSR", -1, "negative. The endpoint reads this column as 0 for an event"),
    ],
)
def test_a_time_or_status_that_would_be_misread_is_refused(name, cell, message):
    with pytest.raises(ts.TreesurrError, match=message):
        gated_tree().score(TABLE.assign(**{name: cell}))


def test_a_status_that_learning_did_not_see_is_refused_or_told():
    with pytest.raises(ts.TreesurrError, match="2 for an event, and 0 or 1 for censoring"):
        gates_alone().score(pd.DataFrame({"futime": [5], "status": [3]}))
    (told,) = cautions(gated_tree(), TABLE.assign(CNSR=TABLE.CNSR + 1))
    assert found([told], "event-code-unseen", column="CNSR", rows=7)


def test_follow_up_suggests_other_units_only_if_short_of_the_landmark_or_far_longer():
    table = pd.concat([TABLE] * 3).assign(crp=np.linspace(0, 150, 3 * len(TABLE)))
    for times in (180, table.os_days.clip(upper=180), table.os_days * 4):
        assert not cautions(gated_tree(), table.assign(os_days=times, pfs_days=times))
    (told,) = cautions(gated_tree(), table.assign(os_days=table.os_days * 50))
    assert found([told], "follow-up-longer", column="os_days", learned="2,000 days")
    (told,) = cautions(gated_tree(), table.assign(os_days=table.os_days / 30))
    assert found([told], "landmark-not-reached", column="os_days", landmark="180 days")
    (told,) = cautions(gated_tree(), table.assign(os_days=table.os_days.fillna(9999)))
    assert found([told], "missing-code-undeclared", codes=[9999])


@pytest.mark.parametrize("brief", [False, True])
def test_the_layout_has_the_gates_first_and_then_the_leaves_or_the_equation(brief):
    def laid_out(endpoint):
        return rule_blocks(endpoint.rule, endpoint.description, brief=brief)

    (table,) = laid_out(gated_tree())
    scores = [float(run_together(row[2])) for row in table.rows]
    assert scores == [0, 0.25, 0.8125, 0.7215, 0.31, 0.5]
    assert table.rows[0][3:] == (() if brief else ("10", f"{5 / 110:.1%}", f"{5 / 90:.1%}"))
    gates, equation = laid_out(gated_linear())
    assert [float(run_together(row[2])) for row in gates.rows] == [96.5, 96.75]
    numbers = [re.search(r"[\d.]+", line)[0] for line in equation.lines]
    assert numbers == ["1400", "8.5", "2.25", "310", "180"]


@pytest.mark.parametrize(
    ("label", "unit", "measure", "horizon", "score", "words"),
    [
        ("Overall survival", "days", "survival", 1826, 0.7215, "72% alive at 5 years"),
        ("Time to death", "Months", "survival", 12, 0.999, ">99% alive at 1 year"),
        ("Death or relapse", "days", "survival", 360, 0.5, "50% event-free at 360 days"),
        ("Relapse-free survival", "weeks", "survival", 208, 0.5, "50% event-free at 4 years"),
        ("Follow-up", None, "survival", 1825, 0.004, "<1% event-free at time 1825"),
        ("Follow-up", "days", "survival", 1825, 1.2, ""),
        ("Follow-up", "days", "rmst", 2190, 1776.2, "1,776 days"),
        ("Follow-up", None, "rmst", 2190, 1776.2, ""),
    ],
)
def test_a_score_is_put_in_its_own_terms(label, unit, measure, horizon, score, words):
    timed = EventTime(time="t", event=STATUS, events=[2], landmark=1)
    rule = TreeRule(variables=(), tree=Leaf(value=score), event_times=[timed])
    endpoint = surviving(rule, measure, horizon, Column(name="t", label=label, unit=unit))
    as_means = endpoint.description.model_copy(update={"leaf_means": True})
    assert meaning(score, rule, as_means) == words
    assert meaning(score, rule, endpoint.description) == ""


@pytest.mark.parametrize("endpoint", [gated_tree(), gated_linear()], ids=["tree", "linear"])
def test_the_notebook_picture_asks_the_gates_first(endpoint):
    svg, dot = endpoint._repr_svg_(), ts.render(endpoint).dot
    assert "Died by 180 days?" in svg and "Rescue therapy?" in svg
    assert 'ask_1 -> gate_1 [label="  yes "' in dot and 'ask_1 -> ask_2 [label="  no "' in dot


def staircase(first, last):
    """A balanced tree whose leaf k holds k − 1 < x ≤ k, and scores k / 2."""
    if first == last:
        return Leaf(value=first / 2)
    middle = (first + last) // 2
    yes, no = staircase(first, middle), staircase(middle + 1, last)
    return Split(variable="x", threshold=middle, yes=yes, no=no)


@pytest.mark.parametrize("size", [2, 255, 256, 300])
def test_every_row_of_a_long_table_finds_its_leaf_in_a_tree_of_any_size(size):
    rule = TreeRule(variables=(Variable(name="x"),), tree=staircase(1, size))
    x = np.random.default_rng(0).integers(1, 2 * size + 1, 2 * ROWS_AT_ONCE + 7) / 2
    x[::11] = np.nan
    np.testing.assert_array_equal(leaf_numbers(rule, {"x": x}, len(x)), np.nan_to_num(np.ceil(x)))
    np.testing.assert_array_equal(evaluate(rule, {"x": x}, len(x)), np.ceil(x) / 2)
