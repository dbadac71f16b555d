"""A point table on paper: its diagram, its scoring sheet and its part of the dossier."""

import re

import pandas as pd
import pytest

import treesurr as ts
from tests.documents import point_tables
from tests.documents.dossiers import around, both_texts, check_page_rules, letters
from tests.documents.test_diagram import corners, groups, squeezed, words
from tests.endpoint import made_up
from tests.optional import need_module
from treesurr.documents.diagram import figures
from treesurr.documents.dossier import definition as section
from treesurr.documents.dossier.build import dossier_files
from treesurr.documents.dossier.definition import worked_example
from treesurr.report.typeset import svg_size


def items(svg):
    """Each item's or gate's title, with the words of its cells from left to right."""
    drawn = groups(svg)
    found = {}
    for item in filter(re.compile(r"(item|gate)_\d+").fullmatch, drawn):
        cells = sorted((drawn[name] for name in drawn if name.startswith(f"{item}_")), key=corners)
        found[" ".join(words(drawn[item]))] = [" ".join(words(cell)) for cell in cells]
    return found


def sheet_pages(endpoint, folder):
    ts.render(endpoint, folder / "sheet.pdf", sheet=True)
    return list(need_module("pypdfium2").PdfDocument((folder / "sheet.pdf").read_bytes()))


def text_of(pages):
    return " ".join(" ".join(page.get_textpage().get_text_range() for page in pages).split())


def test_the_diagram_has_a_row_for_each_item_with_its_bands_in_order():
    svg = ts.render(point_tables.plain()).svg
    assert items(svg) == {
        "C-reactive protein (mg/L)": [
            *("≤ 3 7 points", "> 3 and ≤ 7.5 4 points"),
            *("> 7.5 and ≤ 40 0 points", "> 40 2 points"),
        ],
        "Fever": ["no 3 points", "yes 0 points"],
        "Pain": ["none 5 points", "mild 1 point", "severe 0 points"],
    }
    assert words(groups(svg)["formula"]) == ["Score = 300.1 + 7.3 × total points"]


def test_the_diagram_asks_the_gates_above_the_items():
    svg = ts.render(point_tables.gated()).svg
    stop, onward = items(svg)["Gate 1: Died by 180 days?"]
    assert (stop, onward) == ("Yes Stop: score 0", "No Ask gate 2")
    assert corners(groups(svg)["gate_2_1"])[1] < corners(groups(svg)["item_1_1"])[1]


def test_the_parts_of_a_big_table_fit_the_page_and_show_each_band_once():
    endpoint = point_tables.with_cuts([12, *[3] * 19])
    parts = figures(endpoint)
    assert len(parts) > 1
    assert all(w <= 451 and h <= 540 for w, h in (svg_size(part.svg) for part in parts))
    assert sum(len(re.findall(r">\d+ points<", part.svg)) for part in parts) == 13 + 19 * 4
    assert ["Score =" in part.svg for part in parts] == [part is parts[-1] for part in parts]


def test_the_sheet_looks_up_the_score_that_the_endpoint_gives(tmp_path):
    endpoint = point_tables.plain()
    (page,) = sheet_pages(endpoint, tmp_path)
    text = text_of([page])
    table = {int(total): float(score) for total, score in re.findall(r"(\d+) ([34]\d\d\S*)", text)}
    assert sorted(table) == list(range(16))
    levels = [[3, 7.5, 40, 41], ["no", "yes"], ["none", "mild", "severe"]]
    everyone = pd.MultiIndex.from_product(levels, names=["crp", "fever", "pain"]).to_frame(False)
    looked_up = endpoint.points(everyone).map(table)
    assert list(looked_up) == pytest.approx(list(endpoint.score(everyone)), rel=1e-14)
    assert "> 3 and ≤ 7.5 4 points" in text and "Verdict: none." in text
    assert endpoint.fingerprint in text


def test_the_sheet_asks_the_gates_first_and_keeps_to_the_limits(tmp_path):
    text = text_of(sheet_pages(point_tables.gated(), tmp_path))
    assert text.index("Died by 180 days?") < text.index("Rescue therapy?") < text.index("Tick one")
    # Without the limits, these two totals would give −0.05 and 1.081.
    assert " 0 0 " in text and " 13 1 " in text and "1.081" not in text


def test_awkward_labels_stay_text_and_inside_the_sheet_s_margins(tmp_path):
    endpoint = point_tables.awkward()
    pages = sheet_pages(endpoint, tmp_path)
    for text in (text_of(pages), "".join(items(ts.render(endpoint).svg))):
        assert squeezed('#panic("x") *{a|b}* <b>&amp; \\N $x$ ]]') in squeezed(text)
    boxes = [box for page in pages for _, box in letters(page)]
    assert all(left >= 51 and right <= 612 - 51 and bottom > 20 for left, bottom, right, _ in boxes)


def test_a_sheet_is_refused_without_items_or_in_another_format(tmp_path):
    for endpoint in (made_up.tree(), made_up.linear(), point_tables.no_items()):
        with pytest.raises(ts.TreesurrError, match="needs a point table"):
            ts.render(endpoint, tmp_path / "sheet.pdf", sheet=True)
    with pytest.raises(ts.TreesurrError, match=r"in \.pdf"):
        ts.render(point_tables.plain(), tmp_path / "sheet.svg", sheet=True)
    with pytest.raises(ts.TreesurrError, match=r"U\+75DB.*--font"):
        ts.render(point_tables.with_cuts([1], "痛"), tmp_path / "sheet.pdf", sheet=True)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_the_same_sheet_as_python(cli, tmp_path):
    point_tables.plain().save("endpoint.json")
    cli("render", "endpoint.json", "--sheet", "-o", tmp_path / "a.pdf")
    ts.render(point_tables.plain(), sheet=True).save(tmp_path / "b.pdf")
    assert (tmp_path / "a.pdf").read_bytes() == (tmp_path / "b.pdf").read_bytes()


def test_the_worked_example_adds_up_to_the_endpoint_s_score():
    table, result = worked_example(point_tables.plain())
    assert [row[1] for row in table.rows] == ["7.5 mg/L", "no", "none", ""]
    assert [row[-1] for row in table.rows] == ["4", "3", "5", "12"]
    subject = pd.DataFrame({"crp": [7.5], "fever": ["no"], "pain": ["none"]})
    assert point_tables.plain().score(subject)[0] == pytest.approx(387.7)
    assert result.text.endswith("300.1 + 7.3 × 12 = 387.7.")


def test_the_protocol_text_has_the_gates_the_equation_and_every_item():
    text = section.definition_for_the_protocol(point_tables.gated())[1].lines[0]
    assert text.index("If Died by 180 days is yes") < text.index("0.087 × total points")
    assert text.count("Points for ") == 3 and "6 if ≤ 3; 2 if > 3 and ≤ 10; 0 if > 10." in text


def test_the_dossier_of_an_awkward_table_keeps_the_page_rules():
    files = dossier_files(around(point_tables.awkward()))
    check_page_rules(files)
    for text in both_texts(files):
        assert "point table of 3 items with 12 cuts" in text and "a point table's own" in text
