"""Rounding noise at a threshold: the caution, and decimals that every language rounds alike."""

import json
import math
import tomllib
from contextlib import closing
from decimal import ROUND_HALF_UP, Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import found, with_code
from tests.documents.exports.test_languages import sas_score
from tests.documents.exports.test_program import connect, python_score, run_r, sql_scores
from tests.endpoint import made_up
from treesurr.documents.exports.cases import example_cases
from treesurr.endpoint.arithmetic import rounded
from treesurr.endpoint.rule import Clause, Line, LineRule, TreeRule, Variable
from treesurr.errors import collecting
from treesurr.study.template import starter_study_file

NOISE = "noise-at-threshold"


def changes(seed, n=300):
    """A change as it is typed, and as it is computed from two visits."""
    rng = np.random.default_rng(seed)
    arm, before = np.arange(n) % 2, rng.integers(70, 100, n)
    tenths = rng.integers(-11, -2, n) - arm
    typed = pd.DataFrame({"arm": arm, "change": tenths / 10, "y": 10.0 * (tenths <= -7)})
    typed["y"] += rng.normal(size=n)
    return typed, typed.assign(change=(before + tenths) / 10 - before / 10)


def learned(table, **settings):
    study = ts.Study(
        table, treatment="arm", outcome="y", surrogates="change", randomized=True, **settings
    )
    return ts.OutcomeTree(max_depth=1).fit(study, cross_fit=False).endpoint_


def heard(endpoint, table):
    with collecting() as cautions:
        endpoint.score(table)
    return cautions


def test_noise_is_counted_and_changes_no_score_of_an_endpoint_without_decimals():
    endpoint, (typed, computed) = learned(changes(0)[0]), changes(1)
    near = (typed.change == -0.7) & (computed.change != -0.7)
    crossing = near & (computed.change > -0.7)
    assert (endpoint.score(typed) != endpoint.score(computed)).sum() == crossing.sum() > 0
    found(heard(endpoint, computed), NOISE, values=near.sum(), changed=crossing.sum(), decimals=1)
    assert not with_code(heard(endpoint, typed), NOISE)
    single = typed.assign(change=typed.change.astype("f4").astype(float))
    found(heard(endpoint, single), NOISE, changed=(typed.change == -0.7).sum(), decimals=1)
    real = pd.DataFrame({"change": np.random.default_rng(0).normal(-0.7, 0.5, 300_000)})
    assert not with_code(heard(endpoint, real), NOISE)
    stated = ts.StatedRule("change <= -0.7: 10\notherwise: 0").fit(stated_study(None))
    found(stated.endpoint_.record.cautions, NOISE)


def test_noise_in_a_ratio_is_told_on_the_side_that_a_strict_sign_makes_wrong():
    line = Line(condition=Clause(variable="x", sign="<", threshold=-50), value=1)
    endpoint = made_up.locked(LineRule(variables=[Variable(name="x")], lines=[line], otherwise=0))
    table = pd.DataFrame({"x": [-100 / 3, math.nextafter(-50, 0), math.nextafter(-50, -60), -50]})
    found(heard(endpoint, table), NOISE, values=2, changed=1, decimals=8)


def test_locked_decimals_make_a_computed_change_the_typed_one(tmp_path):
    (typed, computed), (new, noisy) = changes(0), changes(1)
    endpoint, plain = learned(computed, decimals={"Change": 1.0}), learned(typed)
    assert endpoint.rule.tree == plain.rule.tree and endpoint.fingerprint != plain.fingerprint
    np.testing.assert_array_equal(endpoint.score(noisy), plain.score(new))
    assert not with_code([*endpoint.record.cautions, *heard(endpoint, noisy)], NOISE)
    effect = ts.analyze(plain, new, treatment="arm").effect
    assert ts.analyze(endpoint, noisy, treatment="arm").effect == effect
    for each, version in ((endpoint, 4), (learned(typed, decimals={"y": 1}), 1)):
        each.save(tmp_path / "e.json", force=True)
        assert json.loads((tmp_path / "e.json").read_text())["format_version"] == version
        assert ts.load_endpoint(tmp_path / "e.json").rule == each.rule
    sample = ts.load_endpoint(Path(__file__).parent / "samples/rounded-format-4.json")
    assert sample.leaves(pd.DataFrame({"change": [7.9 - 8.6, -0.65, -0.649]})).tolist() == [1, 1, 2]


@pytest.mark.parametrize("bad", [{"change": -1}, {"change": 1.5}, {"change": "1"}, {"z": 1}, 1])
def test_bad_decimals_are_refused(bad):
    with pytest.raises(ts.TreesurrError, match="decimals"):
        learned(changes(0)[0], decimals=bad)


def test_init_writes_the_decimals_that_a_column_was_recorded_to(tmp_path):
    changes(0)[1].assign(**{"a b": 0.25}).to_csv(tmp_path / "t.csv", index=False)
    text = starter_study_file(tmp_path / "t.csv", tmp_path / "s.toml", {})
    assert tomllib.loads(text)["decimals"] == {"change": 1, "a b": 2}


def by_hand(text, decimals):
    return float(Decimal(text).quantize(Decimal(1).scaleb(-decimals), ROUND_HALF_UP))


@pytest.mark.parametrize("decimals", [0, 1, 2, 5])
def test_every_half_goes_away_from_zero(decimals):
    texts = [f"{digits}e-{decimals + 1}" for digits in [*range(-3000, 3000), 123456785]]
    expected = [by_hand(text, decimals) for text in texts]
    np.testing.assert_array_equal(rounded(np.array(texts, dtype=float), decimals), expected)


RULES = [
    "change <= -0.7: 1\nx <= 1.005: 2\notherwise: 3",
    "change < -0.7 or x >= 0: 1\nx == -1.01: 2\notherwise: 3",
    "score = 0 + 1 * x + 1000 * change",
    "change <= 0: 0 points\notherwise: 1 point\nx <= 1: 0 points\notherwise: 2 points\n"
    "score = 1 + 2 * points",
]


def stated_study(decimals):
    table = changes(0)[1].assign(x=np.linspace(-3, 3, 300))
    roles = {"treatment": "arm", "outcome": "y", "surrogates": ["change", "x"]}
    return ts.Study(table, **roles, randomized=True, decimals=decimals)


@pytest.fixture(scope="module")
def rounding():
    """Each form of rule, with subjects and the scores of their values rounded by hand."""
    texts = ["-0.65", "-0.75", "-0.749", "0.05", "-0.05", "1.005", "-1.005", "-0.004", "2.675"]
    pairs = [(a, b) for a in [*texts, repr(7.9 - 8.6)] for b in texts]
    raw = pd.DataFrame(np.array(pairs, dtype=float), columns=["change", "x"])
    hand = pd.DataFrame([(by_hand(a, 1), by_hand(b, 2)) for a, b in pairs], columns=raw.columns)
    studies, made = (stated_study({"change": 1, "x": 2}), stated_study(None)), []
    for text in RULES:
        locked, plain = (ts.StatedRule(text).fit(s, cross_fit=False).endpoint_ for s in studies)
        cases = example_cases(locked)
        assert cases.test_case.str.contains("from a half").any()
        table = pd.concat([raw, cases[["change", "x"]]], ignore_index=True)
        made.append((locked, table, [*plain.score(hand), *cases.expected_score]))
    return made


def test_score_python_and_the_logic_of_sas_round_as_by_hand(rounding):
    for endpoint, table, expected in rounding:
        rows, sas = table.to_dict("records"), ts.export(endpoint, "sas")
        np.testing.assert_array_equal(endpoint.score(table), expected)
        np.testing.assert_array_equal(
            np.array([*map(python_score(endpoint), rows)], float), expected
        )
        functions = {"sign": np.sign, "floorz": math.floor, "abs": abs}
        np.testing.assert_array_equal([sas_score(sas, row | functions) for row in rows], expected)


@pytest.mark.parametrize("kind", ["sqlite", "duckdb", "postgres"])
def test_sql_rounds_as_by_hand(rounding, kind):
    with closing(connect(kind)) as database:
        for endpoint, table, expected in rounding:
            rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
            scores = sql_scores(database, endpoint, dict.fromkeys(table, "DOUBLE PRECISION"), rows)
            np.testing.assert_array_equal(np.array(scores, dtype=float), expected)


def test_r_rounds_as_by_hand(rounding, tmp_path):
    for at, (endpoint, table, _) in enumerate(rounding):
        (tmp_path / f"{at}.R").write_text(ts.export(endpoint, "r"))
        table.to_csv(tmp_path / f"{at}.csv", index=False, float_format="%.17g", na_rep="NA")
    script = """for (i in 0:3) {
        source(paste0(i, ".R"))
        cat(sprintf("%.17g", score(read.csv(paste0(i, ".csv")))), "\\n") }"""
    for line, (_, _, expected) in zip(run_r(tmp_path, script), rounding, strict=True):
        np.testing.assert_array_equal(np.array(line.replace("NA", "nan").split(), float), expected)


def test_the_rule_s_text_keeps_its_rounding_or_is_refused(rounding):
    for endpoint, _, _ in rounding:
        learner = ts.StatedRule(ts.export(endpoint, "rule"))
        again = learner.fit(stated_study({"change": 1, "x": 2}), cross_fit=False).endpoint_
        assert again.fingerprint == endpoint.fingerprint
    for endpoint, _, _ in rounding[2:]:  # The study need not round for it.
        text = ts.export(endpoint, "rule")
        assert ts.StatedRule(text).fit(stated_study(None)).endpoint_.rule == endpoint.rule
    open_scores = "round x to 2 decimals\nx <= 1: ?\notherwise: ?"
    for refused, decimals in ((text, {"x": 1}), (open_scores, None)):
        with pytest.raises(ts.TreesurrError, match=r"\[decimals\]"):
            ts.StatedRule(refused).fit(stated_study(decimals))


def test_a_time_cannot_be_rounded():
    rule = made_up.gated_tree().rule
    variables = [v.model_copy(update={"decimals": 0}) for v in rule.variables]
    with pytest.raises(ValueError, match="rounded"):
        TreeRule(**dict(rule) | {"variables": variables})
