"""Every size in a submission is that of one call of `power`."""

import re
from dataclasses import replace

import pytest

import treesurr as ts
from tests.documents.dossiers import usual
from tests.trials import LINEAR, study_of, trial
from treesurr.documents.dossier.performance import sample_size
from treesurr.report.numbers import Interval
from treesurr.report.text import text_of
from treesurr.settings import PowerSettings, settings_of
from treesurr.study.config import ProtocolSection
from treesurr.trial.protocol import check_sizing


def words(blocks):
    return " ".join(text_of(blocks).split())


def test_the_study_file_takes_all_that_power_takes():
    defaults = {each.name: each.default for each in settings_of(PowerSettings)}
    assert ProtocolSection().sizing == defaults


@pytest.mark.parametrize(
    "settings",
    [
        {"outcome_effect": 0.5, "dropout": 0.2, "power": 0.9},
        {"outcome_effect": 0.5, "allocation": 2, "cluster_size": 10, "icc": 0.05},
        {"effect": 0.4, "outcome_effect": 0.6, "sd": 3.0, "alpha": 0.01},
        {"margin": 0.5},
        {"outcome_effect": 0.5, "n_per_arm": 333},
        {},
    ],
)
def test_the_summary_the_table_and_the_protocol_agree_with_power(settings):
    evidence = usual()
    locked = replace(evidence.comparison, locked=("bound-tree", evidence.endpoint.rule))
    evidence = replace(evidence, protocol=ProtocolSection(**settings), comparison=locked)
    past = locked.standings.outcome_effect
    called = settings or {"outcome_effect": round(past.value, past.decimals)}
    expected = ts.power(evidence.endpoint, **called)
    assert evidence.size.sizes.endpoint == expected.endpoint
    first, section = f" {evidence.size.in_brief}", words(sample_size(evidence))
    assert all(f" {n:,} " in first for n in (expected.n_treated, expected.n_per_arm))
    assert " ".join(expected.shown()[1]) in section
    assert (f"enrol {expected.n_total:,} subjects" in section) == bool(settings)
    ratios = set(re.findall(r"(\S+) times as many", first + section))
    assert ratios == ({f"{expected.subjects_ratio:.2f}"} if expected.target_power else set())
    assert locked.subjects_shown("bound-tree") == Interval(1, 1, 1)


def test_no_size_is_illustrated_from_an_effect_that_is_not_significant():
    evidence = usual()
    held_out = replace(evidence.diagnostics.held_out, effect=Interval(1, -0.1, 2.1))
    weak_score = replace(evidence, diagnostics=replace(evidence.diagnostics, held_out=held_out))
    assert evidence.size.sizes and weak_score.size.sizes is None


@pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")
def test_a_comparison_prints_no_size_without_a_significant_effect():
    placebo = study_of(trial(200).assign(arm=[0, 1] * 100))
    found = ts.compare(placebo, [ts.BoundLinear(nuisances=LINEAR)], n_folds=2, n_bootstrap=100)
    assert not found.standings.outcome_effect.excludes_zero
    assert not {"Trial size", "Subjects needed"} & {
        *found.shown()[0][0],
        *found.forms_shown()[0][0],
    }


@pytest.mark.parametrize(
    "settings", [{"dropout": 20}, {"icc": 0.1}, {"power": 80}, {"effect": float("nan")}]
)
def test_impossible_settings_are_refused_before_learning(settings):
    with pytest.raises(ts.TreesurrError, match=rf"\[protocol\].*{next(iter(settings))}"):
        check_sizing(ProtocolSection(**settings))
