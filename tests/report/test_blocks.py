"""Every kind of block, in each of the four formats."""

import subprocess
import sys

import pytest
from lxml import html

from tests.documents.dossiers import both_texts, check_page_rules, page_texts, pages, word_file
from treesurr.report import blocks
from treesurr.report.document import document_files
from treesurr.report.html import html_of
from treesurr.report.text import text_of

SVG = '<svg xmlns="http://www.w3.org/2000/svg" width="40pt" height="20pt"/>'
MARKUP = "#[<b>*&lt;$x$"
WORDS = [f"{MARKUP}{k}." for k in range(18)]


def every_block():
    word = iter(WORDS).__next__
    return [
        blocks.Heading(word()),
        blocks.Paragraph((word(), "", word())),
        blocks.Items((word(),)),
        blocks.Panel((word(),)),
        blocks.Verbatim((word(), f"    {word()}")),
        blocks.Callout(word(), (word(),), "against"),
        *blocks.caution_blocks([word()]),
        blocks.ToComplete(word()),
        blocks.table_of(caption=word(), rows=[(word(), "n"), (word(), "1")], note=(word(),)),
        blocks.facts([(word(), blocks.Code(word())), ("", (word(), ""))]),
        blocks.Figure("A caption.", SVG, "A description."),
    ]


@pytest.fixture(scope="module")
def files():
    made = document_files("report", "A title", every_block())
    return {name.replace("report", "dossier"): content for name, content in made.items()}


def test_each_format_has_every_word_as_text_and_in_order(files):
    page = html.fromstring(html_of(every_block()))
    assert not page.xpath("//b") and page.find("img").get("alt") == "A description."
    for text in (text_of(every_block()), page.text_content(), *both_texts(files)):
        places = [text.index(word) for word in WORDS]
        assert places == sorted(places)


def test_a_document_without_a_summary_page_has_no_contents(files):
    check_page_rules(files)
    (text,) = page_texts(files)
    assert text.startswith(f"A title 1 {WORDS[0]}") and "Fingerprint" not in text
    assert [mark.get_title() for mark in pages(files).get_toc()] == [f"1  {WORDS[0]}"]
    assert not word_file(files).element.xpath("//w:hyperlink")


def test_lines_that_run_together_on_paper_are_kept_apart_by_full_stops():
    assert (
        blocks.run_together(("Method: a", "", "It is so.", "n = 2"))
        == "Method: a. It is so. n = 2."
    )
    assert blocks.run_together("A title") == "A title"


def test_code_keeps_its_indentation(files):
    first, second = WORDS[5], f"    {WORDS[6]}"
    assert f"{first}\n{second}" in text_of(every_block())
    assert html.fromstring(html_of(every_block())).find("pre").text == f"{first}\n{second}"
    assert second in [each.text for each in word_file(files).paragraphs]
    text = pages(files)[0].get_textpage()
    left = [text.get_charbox(text.search(word).get_next()[0])[0] for word in WORDS[5:7]]
    assert left[1] - left[0] == pytest.approx(4 * 0.602 * 9, abs=0.5)  # four letters of 9 points


def test_a_terminal_wraps_the_widest_words_and_keeps_the_numbers_in_line():
    rows = [("Leaf", "If", "Score"), ("1", "a long condition " * 9, "0.5"), ("2", "short", "12.25")]
    lines = text_of([blocks.table_of(rows, align="ll")]).splitlines()
    assert len(lines) == 4 and max(map(len, lines)) <= 100
    assert len({len(lines[k]) for k in (0, 1, 3)}) == 1
    assert " ".join(lines).count("condition") == 9


def test_a_terminal_obeys_no_control_character_and_repeats_no_warning():
    wiping = [blocks.Verbatim(("\x1b[2J",)), blocks.facts([("\x1b[2J", ("\x1b[2J",))])]
    assert text_of(wiping).count(r"\x1b[2J") == 3
    warned = blocks.caution_blocks(["Mind."], warned=True)
    assert text_of(warned) == "" and "Mind." in html_of(warned)


def test_a_result_loads_neither_numpy_nor_a_typesetter():
    code = "import sys, treesurr.report.result; print({'numpy', 'typst', 'docx'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
