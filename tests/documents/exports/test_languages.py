"""The exported R, SQL and Python are executed, and must agree with `score` to the last bit."""

import csv
import io
import re
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.documents import point_tables
from tests.documents.exports.test_program import (
    connect,
    endpoints,
    is_postgres,
    python_score,
    run_r,
    sql_scores,
    subjects,
)
from tests.endpoint import made_up
from treesurr.documents.exports.cases import cases_csv, example_cases
from treesurr.documents.exports.program import decimal
from treesurr.endpoint.record import Column
from treesurr.endpoint.rule import LinearRule, Term, TreeRule, Variable

DOUBLE = "DOUBLE PRECISION"
TYPES = {"crp": DOUBLE, "fever": "TEXT", "pain": "TEXT"}


@pytest.fixture(params=["sqlite", "duckdb", "postgres"])
def database(request):
    with closing(connect(request.param)) as connection:
        yield connection


def assert_agrees(scores, position):
    expected = endpoints()[position].score(subjects(position))
    np.testing.assert_array_equal(np.array(scores, dtype=float), expected, f"endpoint {position}")


def test_python_agrees_with_score():
    for position, endpoint in enumerate(endpoints()):
        scores = list(map(python_score(endpoint), subjects(position).to_dict("records")))
        assert all(score is None or score == score for score in scores)
        assert_agrees(scores, position)


def test_sql_agrees_with_score(database):
    for position, endpoint in enumerate(endpoints()):
        table = subjects(position)
        types = {name: DOUBLE if table[name].dtype.kind in "if" else "TEXT" for name in table}
        rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
        if is_postgres(database) and endpoint.rule.form == "linear":
            # PostgreSQL refuses a product that underflows. These change no sum.
            rows = [[0.0 if cell in (5e-324, -5e-324) else cell for cell in row] for row in rows]
        assert_agrees(sql_scores(database, endpoint, types, rows), position)


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_r_agrees_with_score(tmp_path, locale):
    for position, endpoint in enumerate(endpoints()):
        (tmp_path / f"{position}.R").write_text(ts.export(endpoint, "r"), "ascii")
        subjects(position).to_csv(tmp_path / f"{position}.csv", index=False, float_format="%.17g")
    script = f"""
        invisible(compiler::enableJIT(0))
        for (i in 0:{len(endpoints()) - 1}) {{
          source(paste0(i, ".R"))
          data <- read.csv(paste0(i, ".csv"), check.names = FALSE, stringsAsFactors = i %% 2 == 0)
          stopifnot(identical(score(data[0, , drop = FALSE]), numeric(0)))
          cat(sprintf("%.17g", score(data)), "\\n")
        }}"""
    lines = run_r(tmp_path, script, locale)
    assert len(lines) == len(endpoints())
    for position, line in enumerate(lines):
        assert_agrees(line.replace("NA", "nan").split(), position)


def test_r_reads_the_cases_and_any_type_of_column_and_refuses_bad_values(tmp_path):
    (tmp_path / "score.R").write_text(ts.export(made_up.tree(), "r"))
    (tmp_path / "test_cases.csv").write_text(cases_csv(made_up.tree()))
    script = """
        source("score.R")
        cases <- read.csv("test_cases.csv", check.names = FALSE, colClasses = "character")
        writeLines(format(identical(score(cases), as.numeric(cases$expected_score))))
        show <- function(...) {
          writeLines(tryCatch(toString(score(data.frame(...))), error = conditionMessage))
        }
        show(CRP = factor(c("10", "5")), fever = NA, pain = factor(" SEVERE"))
        show(crp = c(1L, 1L, NA), fever = c(TRUE, FALSE, TRUE), pain = NA)
        show(crp = c(1, 1, NaN), fever = c(1, NaN, 0), pain = "")
        show(crp_week4 = 1, fever = "no", pain = "none")
        show(crp = c("1", "<0.5"), fever = "no", pain = "none")
        show(crp = "0x10", fever = "no", pain = "none")
        show(crp = Inf, fever = "no", pain = "none")
        show(crp = 9, fever = "no", pain = "sev")
        show(crp = 1, fever = 2, pain = "none")"""
    lines = run_r(tmp_path, script)
    assert lines[:4] == ["TRUE", "-12, 380", "395, 420.5, NA", "395, NA, NA"]
    refusals = ['one column "crp"', '"<0.5" in row 2', "not a number", "not finite", '"sev"', '"2"']
    assert all(words in line for words, line in zip(refusals, lines[4:], strict=True))


def test_numbers_read_back_exactly_in_r_and_sqlite(tmp_path):
    rng = np.random.default_rng(0)
    values = [0.00116619, -0.000964643, 1e23]
    values += (rng.normal(size=1500) * 10.0 ** rng.integers(-30, 30, 1500)).tolist()
    texts = list(map(decimal, values))
    with closing(connect("sqlite")) as database:
        assert [database.execute(f"SELECT 1.0 * {t}").fetchone()[0] for t in texts] == values
    script = "writeLines(sprintf('%a', c({})))".format(",\n".join(texts))
    assert list(map(float.fromhex, run_r(tmp_path, script))) == values
    assert list(map(decimal, [7.5, 0.1, -12.0, 0.0003])) == ["7.5", "0.1", "-12", "0.0003"]


@pytest.mark.parametrize("missing", [None, np.nan, np.float32("nan"), pd.NA, pd.NaT, " ", "N/A"])
def test_python_needs_only_the_values_on_the_path(missing):
    score = python_score(made_up.tree())
    assert score({"crp": missing, "fever": "no", "pain": "none"}) is None
    assert score({"crp": 9, "fever": "no", "pain": missing}) is None
    assert score({"CRP ": "5", "fever": missing, "pain": missing}) == 380


def test_python_takes_flags_numbers_and_rows_of_a_frame():
    score = python_score(made_up.tree())
    for yes in (True, np.True_, 1, 1.0, np.int8(1), np.float32(1)):
        assert score(pd.Series({"crp": yes, "fever": yes, "pain": None})) == 395


@pytest.mark.parametrize(
    "bad", [{"crp": "<0.5"}, {"crp": "1_0"}, {"crp": np.inf}, {"fever": 0.5}, {"pain": "sev"}]
)
def test_python_refuses_what_score_refuses(bad):
    row = {"crp": 1, "fever": "no", "pain": "none"} | bad
    with pytest.raises(ts.TreesurrError):
        made_up.tree().score(pd.DataFrame([row]))
    with pytest.raises(ValueError, match=next(iter(bad))):
        python_score(made_up.tree())(row)


def test_an_absent_column_is_an_error(database):
    with pytest.raises(Exception, match="pain"):
        sql_scores(database, made_up.tree(), {"crp": DOUBLE, "fever": "TEXT"}, [(1, "no")])
    with pytest.raises(ValueError, match="pain"):
        python_score(made_up.tree())({"crp": 1, "fever": "no"})


@pytest.mark.parametrize("make", [made_up.tree, made_up.linear, point_tables.plain])
def test_in_sql_a_bad_value_takes_no_branch(database, make):
    endpoint = make()
    rows = [(value, "no", "none") for value in (np.nan, np.inf, -np.inf, None)]
    rows += [(1, "maybe", "none"), (9, "no", "sev")]
    assert sql_scores(database, endpoint, TYPES, rows) == [None] * len(rows)
    texts = ["", ".", "NA", "<0.5", "12 mg", "1,5", "1-2", "1.2.3", "1..2", "--1", "-", "e5", "1e"]
    rows = [(text, "no", "none") for text in [*texts, "inf", "1e+", "0x10", ".-1", "1 2", "1e2.5"]]
    assert sql_scores(database, endpoint, TYPES | {"crp": "TEXT"}, rows) == [None] * len(rows)


@pytest.mark.parametrize("declared", ["TEXT", "REAL", ""])
def test_sqlite_scores_the_cases_imported_as_text(declared):
    header, *rows = csv.reader(io.StringIO(cases_csv(made_up.tree())))
    with closing(connect("sqlite")) as database:
        scores = sql_scores(database, made_up.tree(), dict.fromkeys(header, declared), rows)
    expected = example_cases(made_up.tree()).expected_score
    np.testing.assert_array_equal(np.array(scores, dtype=float), expected)


@pytest.mark.parametrize(
    ("declared", "cells"),
    [
        ("BOOLEAN", [True, False]),
        ("INTEGER", [-3, 0, 12]),
        ("BIGINT", [2**53 - 1]),
        ("NUMERIC(9, 3)", [0.1, -7.501, 100]),
        ("TEXT", [" 10 ", "-.5", "+3.", "1E-3", "2.5e+2", "0.30000000000000004"]),
        ("CHAR(8)", ["7.5"]),
    ],
)
def test_sql_reads_a_number_from_any_type(database, declared, cells):
    terms = [Term(variable="x", coefficient=1)]
    endpoint = made_up.locked(LinearRule(variables=[Variable(name="x")], intercept=0, terms=terms))
    scores = sql_scores(database, endpoint, {"x": declared}, [[cell] for cell in [*cells, None]])
    assert scores == [*map(float, cells), None]


@pytest.mark.parametrize("declared", ["BOOLEAN", "INTEGER", "NUMERIC(5, 2)", DOUBLE, "TEXT"])
def test_sql_takes_yes_and_no_in_any_type(database, declared):
    rows = [(1, cell, None) for cell in ((True, False) if declared == "BOOLEAN" else (1, 0))]
    assert sql_scores(database, made_up.tree(), TYPES | {"fever": declared}, rows) == [395, 420.5]


@pytest.mark.parametrize("declared", ["NUMERIC(5, 2)", DOUBLE, "TEXT"])
def test_sql_takes_levels_that_are_numbers_in_any_type(database, declared):
    grade = Variable(name="x", kind="ordinal", levels=("0", "1", "1.5", "10"))
    rule = LinearRule(variables=[grade], intercept=0, terms=[Term(variable="x", coefficient=0.1)])
    rows = [[0], [1], [1.5], [10], [100]]
    scores = sql_scores(database, made_up.locked(rule), {"x": declared}, rows)
    assert scores == [0, 0.1, 0.2, 0.1 * 3, None]


@pytest.mark.parametrize("level", ["\u00e9lev\u00e9", "e\u0301leve\u0301"])
def test_a_level_may_be_spelt_with_or_without_combining_accents(database, level):
    grade = Variable(name="x", kind="ordinal", levels=("nul", level))
    endpoint = made_up.locked(TreeRule(variables=[grade], tree=made_up.split("x", 0, 1, 2)))
    table = pd.DataFrame({"x": ["nul", "\u00e9lev\u00e9", "e\u0301leve\u0301"]})
    assert list(endpoint.score(table)) == [1, 2, 2]
    assert [*map(python_score(endpoint), table.to_dict("records"))] == [1, 2, 2]
    assert sql_scores(database, endpoint, {"x": "TEXT"}, table.to_numpy().tolist()) == [1, 2, 2]


def test_sql_computes_in_floating_point_whatever_the_columns(database):
    terms = [Term(variable="n", coefficient=2e9), Term(variable="d", coefficient=0.1)]
    rule = LinearRule(variables=[Variable(name="n"), Variable(name="d")], intercept=0, terms=terms)
    types, rows = {"n": "INTEGER", "d": "DECIMAL(9, 1)"}, [(2 * 10**9, 0), (0, 3)]
    assert sql_scores(database, made_up.locked(rule), types, rows) == [4e18, 0.1 * 3]


def test_sql_quotes_the_table_and_keeps_a_variable_named_score(database):
    database.execute('CREATE TABLE "my ""trial" AS SELECT 2 AS score')
    schema = "pg_temp" if is_postgres(database) else "main"
    query = ts.export(made_up.stump(Column(name="score")), "sql", table=f'{schema}.my "trial')
    cursor = database.execute(query)
    assert [column[0] for column in cursor.description] == ["score", "endpoint_score"]
    assert cursor.fetchall() == [(2, 1)]


def test_names_that_differ_only_in_case_stay_apart_in_sql(database):
    endpoint = made_up.full_tree([Column(name="a"), Column(name="A")])
    assert 'A_2 (RENAME "A"' in ts.export(endpoint, "sql")
    assert sql_scores(database, endpoint, {"a": DOUBLE, "A_2": DOUBLE}, [(0, 99)]) == [312.5]


@pytest.mark.parametrize("name", ["os_days", "CNSR"])
def test_no_language_scores_a_negative_time_or_status(database, name):
    endpoint = made_up.gated_tree()
    row = {"os_days": 200, "died": 1, "rescued": 0, "pfs_days": 180, "CNSR": 1, "crp": 1}
    rows = [list(row.values()), list((row | {name: -1}).values())]
    assert sql_scores(database, endpoint, dict.fromkeys(row, DOUBLE), rows) == [0.8125, None]
    with pytest.raises(ValueError, match=f"{name}.*negative"):
        python_score(endpoint)(row | {name: -1})


def test_r_refuses_negative_times_and_dates(tmp_path):
    (tmp_path / "score.R").write_text(ts.export(made_up.gates_alone(), "r"))
    script = """
        source("score.R")
        for (time in list(-1, as.Date("2024-01-31"), 5)) {
          data <- data.frame(futime = time, status = 2)
          writeLines(tryCatch(toString(score(data)), error = conditionMessage))
        }"""
    negative, date, fine = run_r(tmp_path, script)
    assert "not zero or more" in negative and "not a number" in date and fine == "0"


def sas_score(program, row):
    """The rule's statements, rewritten one by one as Python. A missing value sorts lowest."""
    body = re.sub(r"/\*.*?\*/", "", program, flags=re.S)
    lines, depth = [], 0
    for statement in body[body.index("drop ") :].split(";")[1:-2]:
        line = " ".join(statement.split()).replace("else if", "elif").replace("= .", "= MISSING")
        if test := re.match(r"(if|elif) (.*) then (.*)", line):
            condition = (
                test[2].replace(" = ", " == ").replace("' '", "', '").replace(" ne ", " != ")
            )
            line = f"{test[1]} {condition}: {test[3]}"
        line = re.sub(r"^else ", "else: ", line)
        if line == "end":
            depth -= 1
        elif not line.startswith("put "):
            lines.append(" " * depth + line.removesuffix(" do"))
            depth += line.endswith(" do")
    names = {name: -np.inf if pd.isna(cell) else cell for name, cell in row.items()}
    names |= {"MISSING": -np.inf, "missing": lambda cell: cell == -np.inf, "cats": str}
    names |= {"lowcase": str.lower, "compbl": lambda text: " ".join(text.split())}
    exec("\n".join(lines), names)
    return np.nan if names["score"] == -np.inf else names["score"]


@pytest.mark.parametrize("position", [0, 1, 4, 5, 6, 7, 8])
def test_the_logic_of_the_sas_step_agrees_with_score(position):
    program = ts.export(endpoints()[position], "sas")
    rows = subjects(position).to_dict("records")
    assert_agrees([sas_score(program, row) for row in rows], position)
