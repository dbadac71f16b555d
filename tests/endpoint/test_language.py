"""Random stated rules are scored in every language, against a plain reading of their lines."""

import math
import operator
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import treesurr as ts
from tests.documents.exports.test_languages import sas_score
from tests.documents.exports.test_page import enter, opened, outcome, tab, wanted  # noqa: F401
from tests.documents.exports.test_program import connect, endpoints, python_score, run_r, sql_scores
from tests.endpoint import made_up
from treesurr.documents.exports.cases import cases_csv, check_cases, example_cases
from treesurr.endpoint.language import Statement, Vocabulary, origin_of, rule_lines
from treesurr.endpoint.rule import MOST_LINES, GatedRule, Variable

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")

SAMPLES = Path(__file__).parent / "samples"
PAINS = made_up.VARIABLES[2].levels
VARIABLES = (*made_up.VARIABLES, Variable(name="HbA1c: week 12 #2"))
NUMBERS, CUTS = ("crp", VARIABLES[-1].name), (-2.5, 0.0, 0.1, 7.0)
SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
SIGNS |= {"≥": operator.ge, "==": operator.eq, "!=": operator.ne}


def read(text, like=None):
    ahead = GatedRule(variables=VARIABLES)
    if like:
        ahead = GatedRule(**{name: getattr(like.rule, name) for name in GatedRule.model_fields})
    statement = Statement(text, Vocabulary(ahead, {"y": "the outcome", "age": "a covariate"}))
    return statement.rule(statement.scores)


def stated(text, like=None):
    rule = read(text, like)
    return made_up.surviving(rule) if like else made_up.locked(rule, made_up.COLUMNS)


# A random condition is its text, and a function that gives True, False or None for a row.


def compared(name, sign, value):
    code = PAINS.index if name == "pain" else float
    written = f'"{value}"' if name == "pain" else value
    return (
        f"`{name}` {sign} {written}",
        lambda row: None if row[name] is None else SIGNS[sign](code(row[name]), code(value)),
    )


def answered(text, yes):
    return text, lambda row: None if row["fever"] is None else (row["fever"] == "yes") == yes


def joined(word, parts):
    def truth(row):
        truths = [part(row) for _, part in parts]
        if (word == "or") in truths:
            return word == "or"
        return None if None in truths else word == "and"

    return f" {word} ".join(f"({text})" for text, _ in parts), truth


def denied(part):
    return f"not ({part[0]})", lambda row: None if part[1](row) is None else not part[1](row)


signs = st.sampled_from(list(SIGNS))
answers = [("fever", True), ("fever is no", False), ('fever == "Yes"', True), ("fever < 1", False)]
clauses = st.one_of(
    st.builds(compared, st.sampled_from(NUMBERS), signs, st.sampled_from(CUTS)),
    st.builds(compared, st.sampled_from(NUMBERS), st.just("<="), st.sampled_from(CUTS)),
    st.builds(compared, st.just("pain"), signs, st.sampled_from(PAINS)),
    st.sampled_from([answered(*each) for each in answers]),
)
conditions = st.recursive(
    clauses,
    lambda inner: (
        st.builds(joined, st.sampled_from(["and", "or"]), st.lists(inner, min_size=2, max_size=3))
        | st.builds(denied, inner)
    ),
    max_leaves=5,
)


@cache
def rows():
    """On each threshold, a float to either side of it, far from it, and missing."""
    near = [x for cut in CUTS for x in (cut - 1e-9, cut, math.nextafter(cut or 1e-9, 9))]
    choices = dict.fromkeys(NUMBERS, (*near, 99.0, None, None, None))
    choices |= {"fever": ("yes", "no", None), "pain": (*PAINS, None)}
    rng = np.random.default_rng(0)
    return [{k: v[rng.integers(len(v))] for k, v in choices.items()} for _ in range(150)]


def by_hand(lines, row):
    for score, (_, truth) in enumerate(lines):
        if truth(row) is not False:
            return float(score) if truth(row) else math.nan
    return -1.5


def text_of(lines):
    return "".join(f"{text}: {n}\n" for n, (text, _) in enumerate(lines)) + "otherwise: -1.5"


@cache
def random_rules():
    """Endpoints with their scores by hand. R and a browser start slowly, so they take a batch."""
    found = []

    @settings(
        max_examples=40,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.lists(conditions, min_size=1, max_size=5))
    def collect(drawn):
        lines = []
        for line in drawn:
            try:
                read(text_of([*lines, line]))
                lines.append(line)
            except ts.TreesurrError as error:
                assert "never match" in str(error)
                assert (
                    len({by_hand([*lines, line], row) for row in rows()} & {len(lines), -1.5}) < 2
                )
        found.append((stated(text_of(lines)), [by_hand(lines, row) for row in rows()]))

    collect()
    return found


def test_random_rules_score_as_they_read_in_python_and_in_their_test_cases(tmp_path):
    assert {endpoint.rule.form for endpoint, _ in random_rules()} == {"tree", "lines"}
    for endpoint, expected in random_rules():
        np.testing.assert_array_equal(endpoint.score(pd.DataFrame(rows())), expected)
        scores = list(map(python_score(endpoint), rows()))
        np.testing.assert_array_equal(np.array(scores, dtype=float), expected)
        assert check_cases(endpoint, cases_csv(endpoint)) >= endpoint.rule.size
        assert read(ts.export(endpoint, "rule")) == endpoint.rule
        endpoint.save(tmp_path / "e.json", force=True)
        assert ts.load_endpoint(tmp_path / "e.json").rule == endpoint.rule


@pytest.mark.parametrize("database", ["sqlite", "duckdb", "postgres"])
def test_random_rules_score_as_they_read_in_sql(database):
    types = {name: "DOUBLE PRECISION" if name in NUMBERS else "TEXT" for name in rows()[0]}
    with closing(connect(database)) as connection:
        for endpoint, expected in random_rules()[:: 4 if database == "duckdb" else 1]:
            scores = sql_scores(connection, endpoint, types, [[*row.values()] for row in rows()])
            np.testing.assert_array_equal(np.array(scores, dtype=float), expected)


def test_random_rules_score_as_they_read_in_r(tmp_path):
    longest = [compared("crp", "<", cut) for cut in range(MOST_LINES - 1)]
    rules = [*random_rules(), (stated(text_of(longest)), [by_hand(longest, r) for r in rows()])]
    pd.DataFrame(rows()).to_csv(tmp_path / "rows.csv", index=False, float_format="%.17g")
    for at, (endpoint, _) in enumerate(rules):
        (tmp_path / f"{at}.R").write_text(ts.export(endpoint, "r"), "ascii")
    script = f"""
        invisible(compiler::enableJIT(0))
        data <- read.csv("rows.csv", check.names = FALSE)
        for (i in 0:{len(rules) - 1}) {{ source(paste0(i, ".R")); cat(score(data), "\\n") }}"""
    for line, (_, expected) in zip(run_r(tmp_path, script), rules, strict=True):
        np.testing.assert_array_equal(np.array(line.replace("NA", "nan").split(), float), expected)


def test_random_rules_score_as_they_read_on_the_page(opened):  # noqa: F811
    largest = sorted(random_rules(), key=lambda pair: -len(str(pair[0].rule)))[:3]
    for endpoint, expected in largest:
        page = opened(endpoint)
        scores = page.evaluate("(rows) => rows.map(score)", rows())
        np.testing.assert_array_equal(np.array(scores, dtype=float), expected)
        assert page.evaluate("failingCases()") == 0
    page = opened(stated("crp < 7 or fever: 1\npain >= mild: 2\notherwise: 3"))
    enter(page, Fever="yes")
    assert (outcome(page), wanted(page)) == ((1, "Leaf 1"), [])
    enter(page, Fever="no")
    assert (outcome(page), wanted(page)) == ((None,), ["C-reactive protein"])
    enter(page, C="7", Pain="mild")
    assert outcome(page) == (2, "Leaf 2")


def test_random_rules_score_as_they_read_in_the_logic_of_the_sas_step():
    named = [row | {"HbA1c_week_12_2": row[NUMBERS[1]]} for row in rows()[:25]]
    for endpoint, expected in random_rules():
        if "drop " in (step := ts.export(endpoint, "sas")):
            np.testing.assert_array_equal([sas_score(step, row) for row in named], expected[:25])


def test_any_endpoint_reads_back_from_its_text_with_its_origin():
    stored = [ts.load_endpoint(path) for path in sorted(SAMPLES.glob("*.json"))]
    # The later ones are made with bands and event times that no learner would keep.
    for endpoint in [*endpoints()[:40], made_up.blank_if_never("tree"), *stored]:
        text = ts.export(endpoint, "rule")
        assert replace(endpoint, rule=read(text, endpoint)).fingerprint == endpoint.fingerprint
        origin = origin_of(text.replace("\n", "\r\n"))
        assert (origin.fingerprint, origin.rule) == (endpoint.fingerprint, endpoint.rule)
        assert origin.data == endpoint.record.inputs.get("analysis data")


@pytest.mark.parametrize(
    "name", ["a`b", 'x" or "y', "otherwise", "points", "a\nb", "a: 1 # c", "score", "gate", "is"]
)
def test_names_and_levels_stay_text(name):
    variables = [Variable(name=name, kind="ordinal", levels=(name, "z'"))]
    ahead = Vocabulary(GatedRule(variables=variables), {})
    tree = made_up.TreeRule(variables=variables, tree=made_up.split(name, 0, 1, 2))
    term = made_up.Term(variable=name, coefficient=-2)
    for rule in (tree, made_up.LinearRule(variables=variables, intercept=1, terms=[term])):
        statement = Statement(ts.export(made_up.locked(rule), "rule"), ahead)
        assert statement.rule(statement.scores) == rule


def test_lines_that_spell_a_tree_are_one_and_others_keep_their_signs():
    short = "crp <= 3 and fever is no: 1\ncrp <= 3: 2\npain <= mild: 3\notherwise: 4"
    whole = (
        "crp ≤ 3 and not fever: 1\ncrp ≤ 3 and fever: 2\ncrp > 3 and pain ≤ mild: 3\notherwise: 4"
    )
    assert read(short) == read(whole) and read(short).form == "tree"
    # With crp missing and no fever, this gives a score, which no tree that asks crp first would.
    assert read("crp <= 3 and fever: 1\notherwise: 0").form == "lines"
    endpoint = stated("3 < crp <= 7 or not (crp < 9 or pain in [none, mild]): 1\notherwise: 0")
    assert rule_lines(endpoint.rule)[0] == (
        '(crp > 3 and crp <= 7) or (crp >= 9 and pain != "none" and pain != "mild"): 1'
    )
    for shown in (str(endpoint), ts.render(endpoint).svg, ts.export(endpoint, "html")):
        assert "≥" in shown
    assert "crp >= 9" in ts.export(endpoint, "sas")


def test_test_cases_cover_stated_lines_behind_gates_and_landmarks():
    like = made_up.gated_tree()
    endpoint = stated("CNSR and pfs_days < 90: 0.3\ncrp >= 3 or CNSR: 0.5\notherwise: 0.8", like)
    cases = example_cases(endpoint)
    assert check_cases(endpoint, cases_csv(endpoint)) == len(cases)
    assert {*cases["expected_score"].dropna()} == {0, 0.25, 0.3, 0.5, 0.8}
    assert (cases["pfs_days"] == 90).any() and (cases["crp"] == 3).any()
    assert (cases["crp"].isna() & (cases["expected_score"] == 0.5)).any()
    with pytest.raises(ts.TreesurrError, match=r"Line 1 .*never match"):
        read("not CNSR and pfs_days < 90: 0\notherwise: 1", like)


ITEM = "crp <= 3: 2 points\notherwise: 0 points\n"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("# a note\ncpr < 3: 1\notherwise: 0", 2, 'Did you mean "crp"'),
        ("y < 3: 1\notherwise: 0", 1, "the outcome"),
        ("crp < 3: 1\ncrp < 5 and AGE > 3: 1\notherwise: 0", 2, "covariate"),
        ("crp < 3: 1\ncrp < 5: 2", 2, "otherwise"),
        ("crp < 5: 1\ncrp < 3 and fever: 2\notherwise: 0", 2, "never match"),
        ("crp < 5 and crp >= 5: 1\notherwise: 0", 1, "never match"),
        ("pain > severe: 1\notherwise: 0", 1, "never match"),
        ("crp < 5: 1\ncrp >= 5: 2\notherwise: 0", 3, "never match"),
        ("otherwise: 0\ncrp < 5: 1", 2, "never match"),
        ("".join(f"crp < {k}: 1\n" for k in range(40)) + "otherwise: 0", 33, "limit"),
        (" or ".join(f"crp == {k}" for k in range(121)) + ": 1\notherwise: 0", 2, "limit"),
        ("pain <= moderate: 1\notherwise: 0", 1, "no level"),
        ("crp < 7,5: 1\notherwise: 0", 1, "cannot be read"),
        ("crp: 1\notherwise: 0", 1, "cannot be read"),
        ("__import__('os').getcwd() < 1: 1\notherwise: 0", 1, "cannot be read"),
        ("crp < 1e999: 1\notherwise: 0", 1, "cannot be read"),
        ("crp < 3: 1 + 1\notherwise: 0", 1, "not a number"),
        ("crp < 3\notherwise: 0", 1, "condition: score"),
        ("gate died: 0\notherwise: 0", 1, "no gate"),
        ("score = 1 + ? * crp", 1, "fitted"),
        ("score = ? + ? * points", 1, "fitted"),
        (ITEM + "score = 1 + ? * points", 3, "fitted"),
        (ITEM + "score = ? + ? * points\n+ 1", 4, "one line"),
        ("crp < 3: 1\\notherwise: 0", 1, "line break"),
        ("score = crp * fever", 1, "cannot be read"),
        ("score = crp\n + 2 * crp", 2, "twice"),
        (ITEM, 2, "score ="),
        (ITEM.replace("<=", "<") + "score = points", 1, "bands"),
        (ITEM.replace("0 p", "1 p") + "score = points", 1, "least is 0"),
    ],
)
def test_a_mistake_is_told_with_its_line_and_cause(text, line, cause):
    with pytest.raises(ts.TreesurrError, match=rf"^Line {line} of the rule .*{cause}"):
        read(text)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        (
            "crp ⩾ –5 and pain ⩽ “mild”: –1\notherwise: 0",
            "crp >= -5 and pain <= mild: -1\notherwise: 0",
        ),
        ("pain in (‘mild’): 1\nOtherwise: 0", "pain is mild: 1\notherwise: 0"),
        ("score = 1\n – 2 × crp\nLIMITS = –1 TO 2", "score = 1 - 2 * crp\nlimits = -1 to 2"),
    ],
)
def test_a_rule_from_a_word_processor_reads_as_plain_text(typed, plain):
    assert stated(typed).fingerprint == stated(plain).fingerprint


def test_an_origin_that_was_edited_is_refused():
    text = ts.export(made_up.tree(), "rule")
    other = text.replace(made_up.tree().fingerprint, made_up.linear().fingerprint)
    for edited in (other, text[:-30], text.replace("origin fingerprint", "")):
        with pytest.raises(ts.TreesurrError, match="origin"):
            origin_of(edited)
    assert origin_of(text.partition("# origin copy")[0]).rule is None


def test_the_sample_of_format_4_keeps_its_fingerprint_and_scores():
    endpoint = ts.load_endpoint(SAMPLES / "lines-format-4.json")
    assert (
        endpoint.fingerprint == "45d01d45bafbb57fc071ab32c04b332e6fc0a6b6600b7f930cbbdc81180d8bdc"
    )
    table = pd.DataFrame({"s1": [0, 0, -1, None, None], "s2": [1, 0.99, None, 1, 0]})
    np.testing.assert_array_equal(endpoint.score(table), [2.5, 1, 1, np.nan, np.nan])
