"""What can be checked by reading: SAS, Define-XML, the test cases and the command."""

import csv
import io
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import treesurr as ts
from tests.documents import point_tables
from tests.documents.exports.test_program import endpoints
from tests.endpoint import made_up
from treesurr.documents.exports.cases import cases_csv, check_cases, example_cases
from treesurr.documents.exports.languages import FILE_NAMES
from treesurr.endpoint.record import Column
from treesurr.tables.columns import defused

ODM = "{http://www.cdisc.org/ns/odm/v1.3}"
SAS_COMMENT_OR_STRING = re.compile(r"/\*.*?\*/|'(?:[^'\n]|'')*'x?", re.S)


@pytest.mark.parametrize("language", FILE_NAMES)
def test_the_fingerprint_heads_every_export(language):
    for endpoint in endpoints()[:6]:
        assert endpoint.fingerprint in "".join(ts.export(endpoint, language).splitlines()[:2])


def test_no_word_of_the_user_escapes_a_sas_comment_or_string():
    for endpoint in endpoints():
        program = ts.export(endpoint, "sas")
        code = SAS_COMMENT_OR_STRING.sub(" ", program).strip()
        assert code.startswith("data scored;") and code.endswith("run;")
        assert re.fullmatch(r"[\w\s;=.()<>+*{}$|-]+", code, re.ASCII)
        assert max(map(len, re.findall(r"\w+", code))) <= 32
        assert len(re.findall(r"\bdo;", code)) == len(re.findall(r"\bend;", code))
        assert max(map(len, program.encode().splitlines())) <= 256
        ours = program.index('filename scoring "score.sas" encoding="utf-8";')
        assert not re.search(r"[&%]\w|/\*|\*/", program[2:ours])


def test_the_sas_heading_spells_a_label_exactly():
    label = "R&D, 5%off */ µg"
    program = ts.export(made_up.stump(Column(name="x", label=label)), "sas")
    assert "R<U+0026>D" in program and "<U+0026> is an ampersand" in program
    assert label in re.sub(r"<U\+([0-9A-F]{4})>", lambda code: chr(int(code[1], 16)), program)


def test_sas_tests_for_missing_just_before_every_comparison():
    for endpoint in endpoints():
        if endpoint.rule.form == "tree" and not endpoint.rule.event_times:
            guarded = r"if missing\((\w+)\) then \w*score = \.;\s+else if \1 <= (\S+) then do;"
            found = re.findall(guarded, ts.export(endpoint, "sas"))
            assert [float(cut) for _, cut in found] == [s.threshold for s in endpoint.rule.splits()]


def test_the_sas_formula_is_guarded_and_in_order():
    program = " ".join(ts.export(made_up.linear(), "sas", table="adam.adeff").split())
    assert "set adam.adeff;" in program
    assert program.endswith(
        "if missing(crp) then score = .; else if missing(_c_fever) then score = .; "
        "else if missing(_c_pain) then score = .; "
        "else score = 400 - 0.25 * crp + 12 * _c_fever - 30.5 * _c_pain; run;"
    )


def test_sas_keeps_legal_names_and_says_what_to_rename():
    names = ["a b", "a_b", "Score", "größe", "_N_"]
    program = ts.export(made_up.full_tree([Column(name=name) for name in names]), "sas")
    assert "keep = a_b_2 a_b Score gro_e N);" in program
    assert re.findall(r'RENAME "(.*?)"', program) == ["a b", "gr<U+00F6><U+00DF>e", "_N_"]
    assert "endpoint_score = 300;" in program


def test_the_method_def_has_the_parts_that_define_xml_asks_for():
    for endpoint in endpoints():
        method = ElementTree.fromstring(ts.export(endpoint, "define-xml").encode())
        assert method.tag == f"{ODM}MethodDef"
        assert set(method.attrib) == {"OID", "Name", "Type"}
        description, *expressions = method
        assert endpoint.fingerprint in description.findtext(f"{ODM}TranslatedText")
        assert [(e.tag, e.get("Context"), e.text.strip()) for e in expressions] == [
            (f"{ODM}FormalExpression", name, ts.export(endpoint, name).strip())
            for name in ("SAS", "R")
        ]


def test_the_cases_get_their_scores_and_hold_no_formula():
    for endpoint in endpoints():
        table, text = example_cases(endpoint), cases_csv(endpoint)
        np.testing.assert_array_equal(endpoint.score(table), table.iloc[:, -1])
        assert list(table.columns[1:-1]) == endpoint.variables
        assert check_cases(endpoint, text) == len(table)
        for cell in (cell for row in csv.reader(io.StringIO(text)) for cell in row):
            assert not re.match(r"\s*[=+@-]", cell) or float(cell) < 0


def test_the_cases_cover_each_leaf_threshold_level_and_missing_value():
    endpoint = made_up.tree()
    cases = example_cases(endpoint)
    assert set(endpoint.leaves(cases).dropna()) == {1, 2, 3, 4, 5}
    assert set(cases.crp) >= {2.99, 3, 3.01, 7.499, 7.5, 7.501}
    assert set(cases.pain.dropna()) == {"none", "mild", "severe"}
    for name in endpoint.variables:
        assert cases.expected_score[cases[name].isna()].isna().any()
    assert cases.expected_score[cases.pain.isna()].notna().any()


def test_a_point_table_s_cases_cover_each_cut_level_missing_item_and_both_ends():
    endpoint = point_tables.plain()
    cases = example_cases(endpoint)
    assert set(cases.crp) >= {2.99, 3, 3.01, 7.499, 7.5, 7.501, 39.99, 40, 40.01}
    assert set(cases.pain.dropna()) == {"none", "mild", "severe"}
    lacking = cases[endpoint.variables].isna()
    assert lacking.any().all() and cases.expected_score.isna().equals(lacking.any(axis=1))
    assert set(cases.expected_score) >= {300.1, 300.1 + 7.3 * (7 + 3 + 5)}


def test_define_xml_gives_a_point_table_in_words():
    words = " ".join(ts.export(point_tables.plain(), "define-xml").split())
    assert "300.1 + 7.3 ×" in words
    assert re.search(r"Pain\D+5\D+none\D+1\D+mild\D+0\D+severe", words)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",420.5\n", ",420.6\n", r"420\.6.*420\.5"),
        (",420.5\n", ",\n", r"no score.*420\.5"),
        ("none,\n", "none,1\n", "gets no score"),
        (",severe,", ",sev,", '"sev"'),
        ("expected_score", "other", "expected_score"),
        (",-12\n", "\n", "unequal length"),
        ("leaf 1,", '"leaf 1" x,', "not CSV"),
    ],
)
def test_an_edited_case_is_refused(old, new, message):
    with pytest.raises(ts.TreesurrError, match=message):
        check_cases(made_up.tree(), cases_csv(made_up.tree()).replace(old, new, 1))


@pytest.mark.parametrize("text", ["", "test_case,expected_score\n"])
def test_a_file_without_cases_is_refused(text):
    with pytest.raises(ts.TreesurrError, match=r"test_cases\.csv"):
        check_cases(made_up.constant(), text)


def test_only_what_could_be_a_formula_is_defused():
    for text in ("=1+1", "+", "-1+2", "@a", " =1", "\tx", "-inf", "'=1"):
        assert defused(text) == f"'{text}"
    for text in ("-1.5", "-2e-09", "a=b", "'tis", ""):
        assert defused(text) == text


@pytest.mark.parametrize(
    ("language", "table", "message"),
    [("stata", "trial", '"define-xml"'), ("sas", "a; run", "SAS data set"), ("sql", "", "a name")],
)
def test_a_bad_request_is_refused(language, table, message):
    with pytest.raises(ts.TreesurrError, match=message):
        ts.export(made_up.tree(), language, table=table)


def test_the_command_prints_or_writes_the_code(cli):
    endpoint = made_up.tree()
    endpoint.save("endpoint.json")
    printed = cli("export", "endpoint.json", "--to", "sql", "--table", "adeff").stdout
    assert printed == ts.export(endpoint, "sql", table="adeff")
    cli("export", "endpoint.json", "--to", "R", "-o", "score.R")
    assert Path("score.R").read_text("utf-8") == ts.export(endpoint, "r")
    refused = cli("export", "endpoint.json", "--to", "r", "-o", "endpoint.json", status=1)
    assert (
        "endpoint.json" in refused.stderr
        and ts.load_endpoint("endpoint.json").rule == endpoint.rule
    )


def test_exporting_loads_no_heavy_library():
    script = (
        "import sys, treesurr.documents.exports.cases, treesurr.documents.exports.languages;"
        "print({'numba', 'sklearn', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_the_cases_cover_each_gate_landmark_and_limit():
    endpoint = made_up.gated_tree()
    cases = example_cases(endpoint)
    assert set(endpoint.leaves(cases).dropna()) == {-2, -1, 1, 2, 3, 4}
    for time, event in (("os_days", "died"), ("pfs_days", "CNSR")):
        around = cases[cases[time].isin([179.99, 180, 180.01])]
        assert len(around[[time, event]].drop_duplicates()) == 3 * 3
    assert set(cases.pfs_days) >= {89.99, 90, 90.01}
    assert cases.expected_score[cases.rescued.isna()].fillna(-1).isin([0, -1]).all()
    assert cases.expected_score[cases.rescued.isna()].isna().any()
    assert set(example_cases(made_up.gated_linear()).expected_score) >= {96.5, 96.75, 180, 1825}
