import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.endpoint.made_up import constant, full_tree, linear, stump, tree
from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import rule_blocks
from treesurr.endpoint.record import Arm, Column
from treesurr.report.numbers import number, plain


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_printed_number_reads_back_exactly(value):
    assert float(number(value)) == value


@pytest.mark.parametrize(
    ("value", "printed"), [(7.5, "7.5"), (12.0, "12"), (-0.0, "0"), (3e-5, "0.00003")]
)
def test_numbers_are_short(value, printed):
    assert number(value) == printed


def test_the_rule_table_merges_conditions_and_names_levels():
    rows = wording.rule_table(tree().rule, tree().description)
    assert [row.conditions for row in rows[1:4]] == [
        ("C-reactive protein ≤ 3 mg/L", "Fever is yes"),
        ("3 < C-reactive protein ≤ 7.5 mg/L",),
        ("C-reactive protein > 7.5 mg/L", "Pain is none or mild"),
    ]
    assert (rows[3].number, rows[3].score, rows[3].subjects) == (4, "301.25", 40 + 20)
    assert rows[3].shares == (("Active", "26.7%"), ("Placebo", "20.0%"))


def test_variables_that_share_a_label_are_told_apart():
    endpoint = full_tree([Column(name=name, label="Albumin") for name in ("week4", "week8")])
    first = wording.rule_table(endpoint.rule, endpoint.description)[0]
    assert first.conditions == ("Albumin [week4] ≤ 40.5", "Albumin [week8] ≤ 40.5")


def test_arms_coded_as_one_and_zero_are_called_treated_and_control():
    endpoint = stump(Column(name="x"), arms=("1", "0"))
    first, _ = wording.rule_table(endpoint.rule, endpoint.description)
    assert [arm for arm, _ in first.shares] == ["treated", "control"]


def test_counts_that_the_description_lacks_are_left_out():
    description = tree().description.model_copy(update={"control": Arm(name="P", subjects=5)})
    (table,) = rule_blocks(tree().rule, description)
    assert table.rows[0] == ("1", ("C-reactive protein ≤ 3 mg/L", "and Fever is no"), ("420.5",))


def test_a_formula_shows_the_codes_that_it_multiplies():
    assert wording.formula(linear().rule, linear().description) == [
        "Score = 400",
        "− 0.25 × C-reactive protein (mg/L)",
        "+ 12 × Fever (no = 0, yes = 1)",
        "− 30.5 × Pain (none = 0, mild = 1, severe = 2)",
    ]


@pytest.mark.parametrize("make", [tree, linear, constant])
def test_the_description_holds_claim_cautions_and_fingerprint(make):
    endpoint = make().with_cautions("Few rows.")
    for part in (endpoint.record.solver.claim, "Few rows.", endpoint.fingerprint):
        assert part in str(endpoint)
    assert endpoint.fingerprint[:12] in repr(endpoint)


def test_control_characters_in_users_text_reach_no_terminal():
    odd = "a\x1b[2J\nFingerprint: 0\u202e\x9b"
    endpoint = stump(Column(name=odd, label=odd, unit=odd), arms=(odd, odd), outcome=odd)
    lines = str(endpoint.with_cautions(odd)).split("\n")
    assert all(line.isprintable() for line in lines)
    assert sum(line.startswith("Fingerprint") for line in lines) == 1


def test_small_numbers_are_written_in_one_notation_and_exactly():
    assert [plain(x) for x in (-5e-08, 1.056e-06, 0.0, 12.0)] == [
        "-0.00000005",
        "0.000001056",
        "0",
        "12",
    ]
    assert plain(1.23456e-9, 3) == "0.00000000123"
    assert float(plain(1e-9 / 3)) == 1e-9 / 3


@pytest.mark.parametrize("label", ["Overall Survival", "Overall Survival (days)"])
def test_a_unit_is_written_once(label):
    assert wording.titled(Column(name="OS", label=label, unit="days")) == "Overall Survival (days)"
