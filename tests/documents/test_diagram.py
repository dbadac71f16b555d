import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treesurr
import treesurr as ts
from tests.endpoint.made_up import constant, full_tree, linear, stump, tree
from tests.optional import need_module
from treesurr.documents.diagram import render
from treesurr.endpoint.record import Column
from treesurr.errors import TreesurrError

AWKWARD = r'<b>"q" & &amp; \N \l {a|b} é ğ µ Δ</b> ' + "\\"
LONG = "Change from baseline in estimated glomerular filtration rate, " + "W" * 30


def groups(svg):
    """Each drawn thing by its name in the DOT source."""
    found = ElementTree.fromstring(svg).findall(".//{*}g")
    return {group.findtext("{*}title"): group for group in found}


def words(group):
    return [each.text.strip() for each in group.findall("{*}text") if each.text.strip()]


def corners(group):
    shape = next(each for each in group if each.get("points") or each.get("d"))
    pairs = re.findall(r"(-?[\d.]+),(-?[\d.]+)", shape.get("points") or shape.get("d"))
    xs, ys = ([float(each) for each in side] for side in zip(*pairs, strict=True))
    return min(xs), min(ys), max(xs), max(ys)


def pdf_text(path):
    return need_module("pypdfium2").PdfDocument(path.read_bytes())[0].get_textpage()


def squeezed(text):
    return "".join(text.split())


def long_labelled():
    columns = [Column(name=name, label=LONG, unit="mL/min/1.73 m²") for name in "abcd"]
    return full_tree(columns, arms=(LONG, "Placebo"), outcome=LONG)


@pytest.mark.parametrize("direction", ["top-down", "left-to-right"])
def test_following_the_drawn_answers_leads_to_the_right_leaf(direction):
    drawn = groups(render(tree(), direction=direction).svg)

    def follow(*replies):
        node, asked = "question_", []
        for reply in replies:
            asked.append(" ".join(words(drawn[node])))
            (edge,) = (e for e in drawn if e.startswith(f"{node}->") and words(drawn[e]) == [reply])
            node = edge.split("->")[1].split(":")[0]
        return asked, words(drawn[node])

    assert follow("yes", "yes") == (
        ["C-reactive protein ≤ 3 mg/L?", "Fever?"],
        ["Leaf 2", "Score 395", "40 subjects", "13.3% of Active", "20.0% of Placebo"],
    )
    asked, leaf = follow("no", "no", "yes")
    assert (asked[-1], leaf[:2]) == ("Pain is none or mild?", ["Leaf 4", "Score 301.25"])


@pytest.mark.parametrize(("direction", "axis"), [("top-down", 0), ("left-to-right", 1)])
@pytest.mark.parametrize("caption", [True, False])
def test_leaves_lie_in_reading_order(direction, axis, caption):
    drawn = groups(render(long_labelled(), direction=direction, caption=caption).svg)
    positions = [corners(drawn[f"leaf_{number}"])[axis] for number in range(1, 17)]
    assert positions == sorted(positions)


@pytest.mark.parametrize("make", [tree, linear, constant])
def test_the_caption_holds_the_fingerprint_unless_left_out(make):
    assert make().fingerprint in render(make()).svg
    bare = render(make(), caption=False).svg
    assert "Score" in bare and "Fingerprint" not in bare and "Walking" not in bare


@settings(max_examples=40)
@given(st.text(st.sampled_from(list("\\\"'<>&;#{}|[]-NGlné ")), min_size=1).map("x{}".format))
def test_any_punctuation_stays_text_in_questions_leaves_and_title(label):
    drawn = groups(render(stump(Column(name=label), arms=(label, "B"), outcome=label)).svg)
    for name in ("question_", "leaf_1", "cluster_rule", "endpoint"):
        assert squeezed(label) in squeezed("".join(words(drawn[name])))


def test_control_characters_leave_the_svg_well_formed():
    drawn = groups(render(stump(Column(name="a\x00\x1b\n\uffffb"))).svg)
    assert words(drawn["question_"])[0] == r"a\x00\x1b \uffffb"


def test_the_pdf_is_searchable(tmp_path):
    endpoint = stump(Column(name=AWKWARD))
    render(endpoint, tmp_path / "tree.pdf")
    found = squeezed(pdf_text(tmp_path / "tree.pdf").get_text_range())
    assert squeezed(AWKWARD + "≤ 1.5?") in found and endpoint.fingerprint in found


@pytest.mark.parametrize("make", [tree, linear, long_labelled])
def test_typeset_text_lies_inside_its_box(make, tmp_path):
    svg = render(make(), tmp_path / "tree.pdf").svg
    page = pdf_text(tmp_path / "tree.pdf")
    height = float(re.search(r'height="([\d.]+)pt"', svg)[1])
    dx, dy = map(float, re.search(r"translate\(([\d.]+) ([\d.]+)\)", svg).groups())
    nodes = [group for group in groups(svg).values() if "node" in group.get("class")]
    assert nodes
    for node in nodes:
        left, top, right, bottom = corners(node)
        # The search takes any letter that touches the area, so the area stops short of the border.
        inside = page.get_text_bounded(
            left + dx + 8, height - bottom - dy + 3, right + dx - 8, height - top - dy - 3
        )
        assert squeezed(inside) == squeezed("".join(words(node)))


@pytest.mark.parametrize(
    ("suffix", "start"),
    [(".svg", b"<?xml"), (".PDF", b"%PDF"), (".png", b"\x89PNG"), (".dot", b"digraph")],
)
def test_each_format_is_written_with_the_same_bytes_every_time(suffix, start, tmp_path):
    first, second = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    render(tree(), first)
    render(linear())
    render(tree(), second)
    assert first.read_bytes().startswith(start) and first.read_bytes() == second.read_bytes()


def test_the_pdf_is_dated_by_source_date_epoch_and_never_by_the_clock(tmp_path, monkeypatch):
    for seconds, date in (("", b"D:19700101"), ("1700000000", b"D:20231114")):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", seconds)
        render(tree(), tmp_path / "tree.pdf")
        assert date in (tmp_path / "tree.pdf").read_bytes()
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "today")
    with pytest.raises(TreesurrError, match="SOURCE_DATE_EPOCH"):
        render(tree(), tmp_path / "tree.pdf")


@pytest.mark.parametrize("name", ["tree.pdf", "tree.png"])
def test_a_character_without_a_font_is_refused_and_nothing_is_written(name, tmp_path):
    with pytest.raises(TreesurrError, match=r"U\+75DB.*--font"):
        render(stump(Column(name="痛")), tmp_path / name)
    assert not list(tmp_path.iterdir())


def write_font_of_one_character(path, character):
    builder = need_module("fontTools.fontBuilder").FontBuilder(1000, isTTF=True)
    pen = need_module("fontTools.pens.ttGlyphPen").TTGlyphPen(None)
    pen.moveTo((100, 0))
    pen.lineTo((500, 700))
    pen.lineTo((900, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "mark"], pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(character): "mark"})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 100)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Mark", "styleName": "Regular", "psName": "Mark"})
    builder.setupOS2(fsType=0)
    builder.setupPost()
    builder.save(path)


@pytest.mark.parametrize("given_as", ["mark.ttf", "."])
def test_a_font_file_or_folder_supplies_the_character(given_as, tmp_path):
    write_font_of_one_character(tmp_path / "mark.ttf", "痛")
    render(stump(Column(name="Pain 痛")), tmp_path / "tree.pdf", font=tmp_path / given_as)
    assert "Pain痛" in squeezed(pdf_text(tmp_path / "tree.pdf").get_text_range())


def test_mistakes_are_refused_with_the_remedy(tmp_path):
    with pytest.raises(TreesurrError, match=r"\.svg, \.pdf"):
        render(tree(), tmp_path / "tree.jpg")
    with pytest.raises(TreesurrError, match="holds no font"):
        render(tree(), tmp_path / "tree.pdf", font=tmp_path)
    with pytest.raises(TreesurrError, match="top-down"):
        render(tree(), direction="up")
    with pytest.raises(TreesurrError, match="load_endpoint"):
        render("endpoint.json")


def test_a_notebook_gets_the_same_picture_from_endpoint_and_diagram():
    assert tree()._repr_svg_() == treesurr.render(tree())._repr_svg_() == render(tree()).svg


SAMPLE = Path(__file__).parents[1] / "endpoint" / "samples" / "tree-format-2.json"
DRAW = f"import treesurr as ts; ts.render(ts.load_endpoint({str(SAMPLE)!r}), 'tree.svg')"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves Linux's cache folder")


def drawn_anew(folder, code=DRAW, **settings):
    """The diagram from a new process, whose cache folder is `folder`/cache."""
    environment = os.environ | {
        "PYTHONPATH": str(Path(ts.__file__).parents[1]),
        "XDG_CACHE_HOME": str(folder / "cache"),
        "TREESURR_NO_GRAPHVIZ_CACHE": "",
    }
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment | settings, check=True)
    return (folder / "tree.svg").read_text("utf-8")


@pytest.fixture(scope="module")
def expected():
    return ts.render(ts.load_endpoint(SAMPLE)).svg


def test_compiled_graphviz_is_kept_and_a_damaged_copy_is_replaced(tmp_path, expected):
    assert drawn_anew(tmp_path) == expected
    kept = max((tmp_path / "cache").rglob("*"), key=lambda path: path.stat().st_size)
    whole = kept.stat().st_size
    kept.write_bytes(kept.read_bytes()[: whole // 2])
    assert drawn_anew(tmp_path) == expected
    assert kept.stat().st_size == whole


def test_the_cache_can_be_turned_off(tmp_path, expected):
    assert drawn_anew(tmp_path, TREESURR_NO_GRAPHVIZ_CACHE="1") == expected
    assert not (tmp_path / "cache").exists()


def test_a_cache_folder_that_cannot_be_made_is_no_obstacle(tmp_path, expected):
    (tmp_path / "cache").write_text("a file")
    assert drawn_anew(tmp_path) == expected
