import io
import re
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import codes
from tests.documents.dossiers import (
    CHEAP,
    around,
    both_texts,
    check_page_rules,
    evidence_on,
    page_texts,
    pages,
    usual,
    word_file,
    word_text,
)
from tests.endpoint import made_up
from tests.trials import study_of, trial
from treesurr.documents.diagram import figures
from treesurr.documents.dossier.build import advice_of, check_fonts, dossier_files
from treesurr.documents.dossier.definition import worked_example
from treesurr.endpoint.record import Column
from treesurr.report.findings import Finding
from treesurr.report.text import text_of
from treesurr.report.typeset import svg_size
from treesurr.study.config import ProtocolSection

AWKWARD = r'#emph[a] *b* _c_ $x^2$ <d> &amp; @e `f` \n "g" // h -- ~ {i} ≤ µ'
GAP = "To be completed by the sponsor:"
LONG = "Change from baseline to week 24 in the centrally read score of domain"


@cache
def usual_files():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOURCE_DATE_EPOCH", "1700000000")
        return dossier_files(usual())


def long_labels(depth):
    return [Column(name=f"v{k}", label=f"{LONG} {k}", unit="mL/min") for k in range(depth)]


def test_the_pdf_keeps_the_page_rules_and_has_bookmarks_and_footers():
    files, fingerprint = usual_files(), usual().endpoint.fingerprint
    check_page_rules(files)
    texts = page_texts(files)
    for number, text in enumerate(texts, 1):
        assert f"Fingerprint {fingerprint} Page {number} of {len(texts)}" in text
    marks = {" ".join(m.get_title().split()): m.get_dest() for m in pages(files).get_toc()}
    assert marks["1 The endpoint"].get_index() == marks["2 Verdict"].get_index() == 0
    assert marks["A Scoring a subject"].get_index() <= 8
    assert len(marks) > 20
    assert all(title in texts[target.get_index()] for title, target in marks.items())


def test_both_formats_give_the_comparisons_own_numbers():
    evidence = usual()
    for text in both_texts(usual_files()):
        for entry in evidence.comparison.standings.entries.values():
            assert f"{entry.effect} {entry.missed}" in text
        assert text.count(GAP) == 9 + 7  # in the sections, and in the checklist
        assert not re.search(r"[a-z]_[a-z]|[{}]", text)
        assert re.search(r"was chosen 4\s+Comparison with other endpoints", text)


def test_the_verdict_is_given_once_and_the_advice_is_kept_out():
    verdict = replace(usual().verdict, advice=(Finding.of("advice-amended"),))
    diagnostics = replace(usual().diagnostics, verdict=verdict)
    evidence = replace(usual(), diagnostics=diagnostics, paper="a4")
    files = dossier_files(evidence)
    for text in both_texts(files):
        assert text.count(verdict.headline) == text.count(verdict.reasons) == 1
        assert verdict.next_step not in text
    assert verdict.next_step in advice_of(evidence) and verdict.next_step in text_of(
        verdict.blocks()
    )
    check_page_rules(files, size=(595, 842))
    assert round(word_file(files).sections[0].page_width.mm) == 210


def test_the_word_file_has_headings_header_rows_alt_text_and_working_links():
    file = word_file(usual_files())
    sections = [p.text for p in file.paragraphs if p.style.name == "Heading 1"]
    assert sections[:2] == ["1  The endpoint", "2  Verdict"]
    links = file.element.xpath("//w:hyperlink/@w:anchor")
    assert len(links) == len(sections)
    assert set(links) <= set(file.element.xpath("//w:bookmarkStart/@w:name"))
    rule_table = next(table for table in file.tables if table.cell(0, 0).text == "Leaf")
    assert rule_table.rows[0]._tr.xpath("w:trPr/w:tblHeader")
    assert len(file.element.xpath("//wp:docPr/@descr")) == len(file.inline_shapes) == 5
    assert file.element.xpath("//w:noBreakHyphen")
    assert "PAGE" in file.sections[0].footer._element.xpath("//w:instrText/text()")


def test_the_same_inputs_give_the_same_bytes_and_only_a_stated_date_is_shown(monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "1700000000")
    dated = usual_files()
    assert dossier_files(usual()) == dated
    assert all("2023-11-14" in text for text in both_texts(dated))
    members = zipfile.ZipFile(io.BytesIO(dated["dossier.docx"])).infolist()
    assert {member.date_time[0] for member in members} == {1980}
    monkeypatch.delenv("SOURCE_DATE_EPOCH")
    undated = dossier_files(around(made_up.constant()))
    assert not pages(undated).get_metadata_dict()["CreationDate"]
    assert not any("1970-" in text for text in both_texts(undated))


def test_awkward_text_stays_literal_and_inside_the_margins():
    endpoint = made_up.stump(Column(name="W" * 90, label=AWKWARD), outcome="A bell\x07")
    record = endpoint.record.model_copy(update={"inputs": {"/home/someone/a.csv": "0" * 64}})
    words = dict.fromkeys(["population", "treatment", "endpoint", "summary"], f"In {AWKWARD}")
    protocol = ProtocolSection(**words, rationale="M" * 300, confirmation="Go on. " * 900)
    evidence = around(replace(endpoint, record=record).with_cautions(f"Mind {AWKWARD}"))
    files = dossier_files(replace(evidence, title=f"T {AWKWARD}", protocol=protocol))
    check_page_rules(files)
    for text in both_texts(files):
        assert text.count(f"In {AWKWARD}") == 4
        assert f"Mind {AWKWARD}" in text and f"{AWKWARD} ≤ 1.5" in text
        assert r"A bell\x07" in text
        assert "a.csv" in text and "someone" not in text


def test_a_wrong_way_endpoint_says_so_first_and_loses_none_of_many_cautions():
    cautions = [f"Caution number {k} is long. " + "It goes on. " * 15 for k in range(30)]
    endpoint = usual().endpoint.with_cautions(*cautions, "The endpoint points the wrong way: x.")
    files, verdict = dossier_files(around(endpoint)), around(endpoint).verdict
    assert verdict.findings[0].code == "verdict-wrong-way"
    first = page_texts(files)[0]
    assert "1 Verdict" in first and f"{len(endpoint.record.cautions)} cautions" in first
    assert verdict.objection in first
    for text in both_texts(files):
        assert all(f"Caution number {k} is" in text for k in range(30))
        assert "Per arm" not in text


def test_a_linear_endpoint_alone_on_separate_observational_cohorts():
    study = study_of(trial().drop(columns="y"), outcome_data=trial(seed=1), randomized=False)
    evidence = evidence_on(study, ts.BoundLinear(nuisances=CHEAP))
    files = dossier_files(replace(evidence, protocol=ProtocolSection(effect=0.5, power=0.9)))
    check_page_rules(files)
    subjects = ts.power(evidence.endpoint, effect=0.5, power=0.9).n_per_arm
    assert evidence.verdict.headline in page_texts(files)[0]
    assert "verdict-two-cohorts" in codes(evidence.verdict.findings)
    for text in both_texts(files):
        assert "not randomized" in text and "Not estimable" in text and "All, n" in text
        assert re.search(rf"Endpoint 0.5 \S+ \S+ {subjects} ", text)
        assert "illustration" not in text and "No forecast can be made" in text


def test_an_adjusted_tree_claims_only_its_splits_and_states_its_directions():
    tree = ts.AdjustedTree(max_depth=2, monotone={"s1": 1}, nuisances=CHEAP, sampler="linear")
    line = ts.SamplingLinear(nuisances=CHEAP, sampler="linear")
    for text in both_texts(dossier_files(evidence_on(study_of(), tree, line))):
        text = text.replace("\u2011", "-")
        assert "The splits only" in text and "Baseline term: " in text
        assert "The score never falls with a higher value of: s1." in text
        assert "Tree adjusted-tree" in text and "Formula sampling-linear" in text


def test_the_forms_and_the_choice_come_before_the_appendix_of_other_methods():
    learners = ts.BoundTree(max_depth=1, nuisances=CHEAP), ts.PointTable(nuisances=CHEAP)
    evidence = evidence_on(study_of(), *learners, ts.OutcomeLinear(), "outcome-tree", sizes=True)
    files = dossier_files(evidence)
    check_page_rules(files)
    for text in both_texts(files):
        lead, _, appendix = text.replace("\u2011", "-").rpartition("Appendices")
        assert "Point table point-table" in lead and "by the number of leaves" in appendix
        assert evidence.comparison.preference[:30] in lead and "Outcome regression" in appendix


def test_a_constant_endpoint_gets_no_text_for_the_protocol():
    evidence = around(made_up.constant())
    assert evidence.verdict.findings[0].code == "verdict-constant"
    for text in both_texts(dossier_files(evidence)):
        assert evidence.verdict.headline in text and "Score = 3.5" in text
        assert "The surrogate endpoint is a score" not in text


def test_depth_four_with_long_labels_is_split_and_never_shrunk():
    files = dossier_files(around(made_up.full_tree(long_labels(4))))
    check_page_rules(files)
    assert "To part 2" in word_text(files) and "From part 1" in " ".join(page_texts(files))


def test_the_parts_of_a_big_tree_link_up_and_show_each_leaf_once():
    endpoint = made_up.full_tree([Column(name=f"v{k}") for k in range(7)])
    parts = figures(endpoint)
    leaves = [int(leaf) for part in parts for leaf in re.findall(r">Leaf (\d+)", part.svg)]
    assert sorted(leaves) == list(range(1, 129))
    links = [[link.text for link in part.links] for part in parts]
    for number, part in enumerate(parts, 1):
        width, height = svg_size(part.svg)
        assert width <= 451 and height <= 540
        children = sorted(map(int, re.findall(r"part\s(\d+)</text>", part.svg)))
        onward = [text for text in links[number - 1] if text.startswith("To")]
        assert onward == [f"To part {child}" for child in children]
        assert all(links[child - 1][0] == f"From part {number}" for child in children)


def test_the_worked_examples_score_as_the_endpoint_does():
    table, result = worked_example(made_up.tree())
    assert [row[2:] for row in table.rows] == [("7.6 mg/L", "no")] * 2 + [("mild", "yes")]
    subject = pd.DataFrame({"crp": [7.6], "fever": [None], "pain": ["mild"]})
    assert result.text.endswith(f"scores {made_up.tree().score(subject)[0]}.")
    (table,) = worked_example(made_up.linear())
    assert [row[-1] for row in table.rows] == ["400", "-25", "12", "-30.5", "356.5"]


def test_a_character_without_a_font_is_refused_until_one_is_given():
    check_fonts(["µ ≤ é\nΔ"], None)
    evidence = replace(usual(), title="Trial Ⴀ")
    for attempt in (lambda: check_fonts(["Ⴀ"], None), lambda: dossier_files(evidence)):
        with pytest.raises(ts.TreesurrError, match=r"No font covers .*U\+10A0.*--font"):
            attempt()
    font = Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf"
    assert "Trial Ⴀ" in page_texts(dossier_files(evidence, font=font))[0]
