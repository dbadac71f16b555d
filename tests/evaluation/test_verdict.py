import numpy as np
import pytest

import treesurr as ts
from tests.cautions import codes, found
from tests.documents.dossiers import CHEAP, evidence_on
from tests.trials import study_of, trial
from treesurr.report.findings import Finding, Verdict


def verdict_for(data, **changes):
    return evidence_on(study_of(data, **changes), ts.BoundLinear(nuisances=CHEAP)).verdict


def noise(sd):
    return np.random.default_rng(7).normal(0, sd, 1500)


def test_a_clear_effect_that_is_captured_is_support():
    verdict = verdict_for(trial(1500))
    assert verdict.side == "for" and found(verdict.findings, "verdict-consistent", randomized=True)
    found(
        verdict_for(trial(1500), randomized=False).findings, "verdict-consistent", randomized=False
    )


@pytest.mark.parametrize(
    ("change", "side", "code"),
    [
        ({"arm": lambda d: 1 * (noise(1) > 0)}, "undecided", "verdict-no-effect"),
        ({"y": lambda d: d.y + noise(15)}, "undecided", "verdict-imprecise"),
        ({"s2": lambda d: d.s2.where((d.index > 300) | (d.arm == 0))}, "undecided", "verdict-bias"),
        ({"y": lambda d: d.y + 12 * d.arm}, "against", "verdict-direct-effect"),
        ({"y": lambda d: d.y - 2.5 * d.arm}, "against", "verdict-false-effect"),
        ({"y": lambda d: d.y - 4 * d.arm}, "against", "verdict-wrong-way"),
        (
            {"s2": lambda d: d.age / 10 + d.arm + noise(0.5), "y": lambda d: d.y + d.age / 5},
            "against",
            "verdict-decoy",
        ),
    ],
)
def test_anything_less_is_not_support(change, side, code):
    verdict = verdict_for(trial(1500).assign(**change))
    assert verdict.side == side and code in codes(verdict.findings)


@pytest.mark.parametrize(
    ("randomized", "side", "code"),
    [(True, "for", "direct-effect-unconfirmed"), (False, "against", "direct-effect")],
)
def test_a_model_does_not_overrule_randomization(randomized, side, code):
    # Treatment adds 2 to the outcome of the few in whom it leaves s1 like a control's. Only they
    # inform the regression, whose estimate is then far from the average direct effect.
    data = trial(1500).assign(s1=lambda d: d.s1 + 4 * d.arm * (d.index % 10 > 0))
    data["y"] = data.s1 / 2 + noise(0.5) + 2 * data.arm * (data.index % 10 == 0)
    study = study_of(data, randomized=randomized)
    diagnosis = ts.diagnose(ts.OutcomeLinear().fit(study), study, n_refits=2)
    assert diagnosis.assumptions.direct_effect.effect.low > 1
    assert diagnosis.verdict.side == side
    assert [each for each in codes(diagnosis.cautions) if each.startswith("direct")] == [code]


def test_one_finding_against_decides_and_one_doubt_withholds_support():
    good, doubt, bad = (
        Finding.of(f"verdict-trials-{side}", conclusion=f"{side}.", centres=False)
        for side in ("for", "undecided", "against")
    )
    assert Verdict((good, doubt, bad)).reasons == "against."
    assert Verdict((good, doubt)).side == Verdict(()).side == "undecided"
    assert Verdict((good, good)).side == "for"


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"y": lambda d: d.y + 12 * d.arm}, "advice-bypassed"),
        ({"y": lambda d: d.y - 1.6 * d.arm}, "advice-confounded"),
        ({"y": lambda d: d.y + noise(12)}, "advice-subjects"),
    ],
)
def test_a_poor_verdict_names_the_next_step(change, advice):
    verdict = verdict_for(trial(1500).assign(**change))
    assert codes(verdict.advice) == [advice] and verdict.next_step in str(verdict)


def test_the_subjects_that_would_decide_it_follow_the_closed_form():
    data = trial(1500).assign(y=lambda d: d.y + noise(12))
    study, learner = study_of(data), ts.OutcomeLinear()
    diagnosis = ts.diagnose(learner.fit(study), study, n_refits=2)
    needed, entry = [], diagnosis.held_out
    for line in (2 / 3, 4 / 3):
        gaps = (learner.endpoint_.score(data) - line * data.y).groupby(data.arm)
        distance = entry.effect.value - line * (entry.effect.value + entry.missed.value)
        needed.append(1500 * 2.8**2 * gaps.sem().pow(2).sum() / distance**2)
    assert diagnosis.verdict.advice[0].facts["subjects"] == pytest.approx(max(needed), rel=0.15)
