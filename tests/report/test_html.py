"""What a notebook shows, as an HTML parser reads it."""

from base64 import b64decode

import numpy as np
import pandas as pd
import pytest
from lxml import html

import treesurr as ts
from tests.endpoint import made_up
from treesurr.report.numbers import plain

MARKUP = '<script>a & "b"</script>'
TABLE_TAGS = {"table", "thead", "tbody", "tr", "th", "td"}
OUR_TAGS = {"div", "h3", "h4", "p", "br", "ul", "li", "img", "pre", *TABLE_TAGS}


def shown(result):
    page = html.fromstring(result._repr_html_())
    assert {each.tag for each in page.iter()} <= OUR_TAGS
    return page


def rows_of(page):
    return [tuple(cell.text_content() for cell in row) for row in page.iter("tr")]


@pytest.mark.parametrize("make", [made_up.tree, made_up.points, made_up.linear, made_up.gated_tree])
def test_an_endpoint_shows_its_diagram_and_its_cautions(make):
    endpoint = make().with_cautions(MARKUP)
    page = shown(endpoint)
    assert b64decode(page.find("img").get("src").split(",")[1]).decode() == ts.render(endpoint).svg
    assert f"Caution: {MARKUP}" in [each.text for each in page.iter("p")]
    assert endpoint.fingerprint in page.text_content()


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 360
    arm = np.arange(n) % 2
    s = arm + rng.normal(size=n)
    y = s + 2 * arm + rng.normal(size=n)  # a direct effect, so that there are cautions
    arms = np.array(["placebo", MARKUP])[arm]
    return pd.DataFrame({"arm": arms, "s": s, "y": y, "k": [f"<b>{k // 60}" for k in range(n)]})


def study_of(table, **more):
    roles = {"treatment": "arm", "control": "placebo", "outcome": "y", "surrogates": ["s"]}
    return ts.Study(table, treated=MARKUP, randomized=True, labels={"y": MARKUP}, **roles, **more)


def test_results_show_their_numbers_with_the_verdict_and_the_cautions(table):
    study = study_of(table)
    learner = ts.OutcomeLinear().fit(study)
    comparison = ts.compare(study, [learner, "index-linear"], n_folds=2, n_bootstrap=100)
    diagnosis = ts.diagnose(learner, study, comparison=comparison, n_refits=2)
    power = ts.power(diagnosis.endpoint, effect=0.5)
    analysis = ts.analyze(
        diagnosis.endpoint, table, treatment="arm", treated=MARKUP, control="placebo", study=study
    )
    for result in (comparison, diagnosis, power, analysis):
        text = shown(result).text_content()
        assert result.cautions
        assert all(caution in text for caution in result.cautions)
        assert result is comparison or diagnosis.verdict.headline in text
    assert rows_of(shown(comparison)) == comparison.forms_shown()[0] + comparison.shown()[0]
    assert rows_of(shown(power))[: len(power.shown())] == power.shown()
    text = shown(analysis).text_content()
    assert plain(analysis.effect, 4) in text and plain(analysis.forecast.effect, 4) in text
    assert MARKUP in text and analysis.forecast_method in text


def test_sets_of_measurements_and_trials_show_their_tables(table):
    timing = ts.compare_timing(study_of(table), {MARKUP: "s"}, method="outcome-linear", n_folds=2)
    trials = ts.meta_analyze(study_of(table, trial="k"), ts.OutcomeLinear())
    for result in (timing, trials):
        assert rows_of(shown(result)) == result.shown()
