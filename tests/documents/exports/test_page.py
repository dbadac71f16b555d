"""The exported page in real Chromium, opened as a local file."""

import json
from dataclasses import replace

import numpy as np
import pytest

import treesurr as ts
from tests.documents import point_tables
from tests.documents.exports.test_program import endpoints, subjects
from tests.endpoint import made_up
from tests.optional import need_module, need_program
from treesurr.documents.exports.cases import example_cases
from treesurr.endpoint.record import Column
from treesurr.endpoint.rule import TreeRule, Variable
from treesurr.report.findings import Finding, Verdict

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def tab():
    program = need_program("chromium")
    with need_module("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield browser.new_context(offline=True).new_page()
        browser.close()


@pytest.fixture
def opened(tab, tmp_path):
    """Opens an endpoint's page, which must raise no error and ask for nothing but itself."""
    seen, addresses = [], []
    listeners = {
        "pageerror": lambda error: seen.append(str(error)),
        "console": lambda message: seen.append(message.text),
        "request": lambda request: seen.append(request.url),
    }

    def open_page(endpoint, edit=str):
        path = tmp_path / f"{len(addresses)}.html"
        path.write_text(edit(ts.export(endpoint, "html")), "utf-8")
        addresses.append(path.as_uri())
        tab.goto(addresses[-1])
        return tab

    tab.set_viewport_size({"width": 1280, "height": 800})
    for event, listener in listeners.items():
        tab.on(event, listener)
    yield open_page
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert seen == addresses


def enter(page, **values):
    """Type into the fields, or choose in the groups, whose labels start with these words."""
    for label, value in values.items():
        field = page.locator(".field", has=page.locator(f".name:text-matches('^{label}')"))
        if field.locator("[type=text]").count():
            field.locator("input").fill(value)
        else:
            field.get_by_label(value, exact=True).check()


def result(page):
    return " ".join(page.inner_text("#result").split())


def outcome(page):
    """The score shown, or None; and the leaf or gate that is lit, if any."""
    scored = page.locator("#result.scored").count()
    ends = [text.partition(":")[0] for text in page.locator(".lit > .end").all_inner_texts()]
    return float(page.inner_text("#score")) if scored else None, *ends


def wanted(page):
    return page.locator(".wanted .name").all_inner_texts()


# Types each row into the form, and reports the score shown and the box that is lit as the end.
TYPING = """rows => JSON.parse(rows).map(cells => {
  const form = document.getElementById("subject");
  document.getElementById("clear").click();
  cells.forEach((cell, at) => {
    // A last zero says that 1.499 is not in thousands.
    const text = String(cell ?? ""), zero = typeof cell === "number" && /\\.\\d{3}$/.test(text);
    form.elements[`value-${at}`].value = text + (zero ? "0" : "");
  });
  form.dispatchEvent(new Event("input"));
  const ends = [...document.querySelectorAll(".lit > .end")].map(end => end.textContent);
  return [document.getElementById("score").textContent, ends.map(end => end.split(":")[0])];
})"""


def cells_of(table):
    return table.astype(object).where(table.notna(), None)


def test_the_script_and_the_form_agree_with_score_at_every_boundary(opened):
    # The twelve made up one by one, and every other one of those generated.
    for position in [*range(12), *range(12, len(endpoints()), 2)]:
        endpoint = endpoints()[position]
        page, table = opened(endpoint), subjects(position)
        rows = json.dumps(cells_of(table).to_dict("records"))
        answer = "rows => [JSON.stringify(JSON.parse(rows).map(score)), document.body.innerText]"
        scores, words = page.evaluate(answer, rows)
        scores = np.array(json.loads(scores), dtype=float)
        np.testing.assert_array_equal(scores, endpoint.score(table), f"endpoint {position}")
        assert endpoint.fingerprint in words
        assert page.locator("#self-test.pass").count() == 1

        cases = example_cases(endpoint)
        rows = json.dumps(cells_of(cases[endpoint.variables]).to_numpy().tolist())
        figures, ends = zip(*page.evaluate(TYPING, rows), strict=True)
        shown = [np.nan if figure.startswith("No") else float(figure) for figure in figures]
        np.testing.assert_allclose(shown, cases.iloc[:, -1], rtol=1e-11)
        if isinstance(endpoint.rule, TreeRule):
            leaves = endpoint.leaves(cases).fillna(0)
            assert list(ends) == [
                [f"Leaf {leaf}"] if leaf > 0 else [f"Gate {-leaf}"] if leaf else []
                for leaf in leaves
            ]


def test_a_reader_is_led_through_gates_and_tree(opened):
    page = opened(made_up.gated_tree())
    assert outcome(page) == (None,) and wanted(page) == ["Overall survival"]
    enter(page, Overall="179,5", Died="no")
    assert outcome(page) == (None,) and wanted(page) == [] and "landmark" in result(page)
    enter(page, Died="yes")
    assert outcome(page) == (0, "Gate 1")
    assert page.locator(".idle").count() == 4
    enter(page, Overall="400", Rescue="no", Time="400", C="3,01")
    assert outcome(page) == (0.7215, "Leaf 2") and not any(
        page.locator(".remark").all_inner_texts()
    )
    enter(page, C="3000")
    assert sum(map(bool, page.locator(".remark").all_inner_texts())) == 1
    for bad, remark in (("1,825", "1825 or 1.825"), ("<5", "<5"), ("1e999", "finite")):
        enter(page, C=bad)
        assert remark in page.inner_text(".refused") and outcome(page) == (None,)
        assert not page.locator(".lit").count()
    enter(page, C="1", Overall="-1")
    assert page.locator(".refused .name").all_inner_texts() == ["Overall survival"]


def test_a_time_is_checked_and_only_a_needed_value_stops_a_score(opened):
    page = opened(made_up.gated_tree())
    assert '"no"' in page.locator(".hint").first.inner_text()
    enter(page, Overall="1.200", Died="yes")
    assert outcome(page) == (None,) and "1200 or 1.2" in page.inner_text(".refused")
    enter(page, Overall="1.2", C="<5")
    assert outcome(page) == (0, "Gate 1") and "C-reactive" in page.inner_text("#caution")
    enter(page, Overall="12000", Rescue="no", Time="400", C="1.200")
    assert outcome(page) == (0.8125, "Leaf 1") and "Overall" in page.inner_text("#caution")
    assert page.locator(".unusual .name").all_inner_texts() == ["Overall survival"]
    enter(page, Overall="", Rescue="yes")  # As in `score`, the first gate must be answered.
    assert outcome(page) == (None,) and "0.25" in result(page)


def test_the_script_rounds_as_its_cases_expect(opened):
    variables = [Variable(name="x", decimals=2)]
    tree = made_up.split("x", -1.01, 0, made_up.split("x", 1, 1, 2))
    page = opened(made_up.locked(TreeRule(variables=variables, tree=tree)))
    assert page.locator("#self-test.pass").count() == 1
    assert page.evaluate("[-1.005, -1.0049, 1.0049, 1.005].map(x => score({x}))") == [0, 1, 1, 2]


def test_a_verdict_against_stands_beside_the_score(opened):
    endpoint = made_up.tree()
    assert not opened(endpoint).locator("#objection").count()
    verdict = Verdict((Finding.of("verdict-wrong-way"),))
    page = opened(replace(endpoint, record=endpoint.record.model_copy(update={"verdict": verdict})))
    assert verdict.headline in page.inner_text("#result #objection")


def test_a_formula_shows_each_term_s_part_and_its_limits(opened):
    page = opened(made_up.gated_linear())
    enter(page, Overall="400", Rescue="no", Time="90", Progression="0 (event)", C="2")
    assert page.locator(".term td:last-child").all_inner_texts() == ["-17", "202.5", "-310"]
    assert outcome(page) == (1275.5,)
    enter(page, C="200")
    assert page.inner_text("#total") == "-407.5"
    assert outcome(page) == (180,) and "lower limit" in result(page)


def test_a_point_table_shows_each_item_s_points_and_their_total(opened):
    page = opened(point_tables.plain())
    enter(page, C="7,5", Fever="no")
    assert page.locator(".term td:last-child").all_inner_texts() == ["4", "3", ""]
    assert (outcome(page), wanted(page), page.inner_text("#total")) == ((None,), ["Pain"], "")
    enter(page, Pain="mild")
    assert page.locator(".bands [aria-current=true] b").all_inner_texts() == ["4", "3", "1"]
    assert page.inner_text("#total") == "8"
    assert outcome(page) == (358.5,) and "300.1 + 7.3 ×" in result(page)
    page = opened(point_tables.gated())
    enter(page, Overall="400", Rescue="no", Time="400", C="3")
    assert page.inner_text("#total") == "13"
    assert outcome(page) == (1,) and "upper limit" in result(page)
    enter(page, Rescue="yes")
    assert outcome(page) == (0.25, "Gate 2") and page.inner_text("#total") == ""


def test_the_keyboard_alone_scores_a_subject(opened):
    page = opened(made_up.tree())
    for key in ("Tab", "Tab", "Tab", "3", "Enter", "Tab", "ArrowLeft"):
        page.keyboard.press(key)
    assert outcome(page) == (395, "Leaf 2")
    for key in ("Shift+Tab", "Shift+Tab", "Enter"):
        page.keyboard.press(key)
    assert outcome(page) == (None,)
    for key in ("Shift+Tab", "Enter"):
        page.keyboard.press(key)
    assert outcome(page) == (420.5, "Leaf 1")


def test_names_and_labels_stay_text(opened):
    odd = "</script><!--<script>\"'><img src=x onerror=console.log(1)>&amp; $data"
    variables = [Variable(name="__proto__"), Variable(name=odd, kind="ordinal", levels=("a", odd))]
    tree = made_up.split("__proto__", 1, 0, made_up.split(odd, 0.5, 1, 2))
    columns = [Column(name="__proto__", label=f"{odd}!", unit=odd)]
    rule = TreeRule(variables=variables, tree=tree)
    page = opened(made_up.locked(rule, columns, (odd, "b"), odd).with_cautions(odd))
    page.get_by_role("textbox").fill("2")
    page.get_by_role("radio", name=odd).check()
    assert outcome(page) == (2, "Leaf 3") and odd in result(page) and odd in page.title()
    assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)


def test_an_edited_rule_fails_its_own_cases(opened):
    page = opened(made_up.tree(), lambda text: text.replace('"number": 7.5', '"number": 7.4'))
    assert page.locator("#self-test.fail").count() == 1


def test_nothing_sticks_out_of_a_phone_s_width(opened):
    long = made_up.full_tree([Column(name=f"{'x' * 60}{at}") for at in range(5)])
    for endpoint in (made_up.gated_tree(), made_up.gated_linear(), long, point_tables.awkward()):
        page = opened(endpoint)
        page.set_viewport_size({"width": 320, "height": 640})
        page.click("#example")
        assert page.evaluate("document.documentElement.scrollWidth") <= 320
