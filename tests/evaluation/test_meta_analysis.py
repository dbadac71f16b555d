import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import codes, found, warns
from tests.documents.dossiers import CHEAP, both_texts, check_page_rules
from tests.trials import public_file, study_of
from treesurr.errors import collecting
from treesurr.evaluation.meta_model import WHY_NO_R2
from treesurr.evaluation.meta_relation import relation_in

ROLES = {"covariates": ["x1"], "trial": "trial"}


@cache
def world(case="faithful", n_trials=12):
    return ts.simulate(case, n_trials=n_trials, n=300 * n_trials, random_state=1)


def line():
    return ts.BoundLinear(nuisances=CHEAP)


def test_the_scenarios_correlate_within_arms_and_differ_across_trials():
    for case, across in (("faithful", 1), ("unrelated", 0)):
        made = ts.simulate(case, n_trials=200, n=40_000)
        arms = made.data.groupby(["trial", "arm"])[["s1", "y"]]
        within = made.data[["s1", "y"]] - arms.transform("mean")
        assert within.s1.corr(within.y) == pytest.approx(0.9, abs=0.005)
        assert made.effects.s1.corr(made.effects.y) == pytest.approx(across, abs=0.2)
        seen = arms.mean().y.unstack().diff(axis=1)[1]
        assert (seen - made.effects.y).std() == pytest.approx(0.16, abs=0.025)


def test_a_faithful_column_is_supported_and_an_unrelated_one_is_not():
    good, bad = (ts.meta_analyze(world(c, 30).study, "s1") for c in ("faithful", "unrelated"))
    assert (good.side, bad.side) == ("for", "against")
    assert bad.threshold_effect is None and bad.r2_ci[0] == 0
    assert good.predict(good.threshold_effect).ci[0] == pytest.approx(0, abs=1e-9)
    assert np.ptp(good.predict(0.5, 0.2).ci) > np.ptp(good.predict(0.5).ci)
    means = world("faithful", 30).data.groupby(["trial", "arm"]).y.mean().unstack()
    np.testing.assert_allclose(good.trials.outcome_effect, means[1] - means[0])
    with warns("past-trials-unsupportive", trials=30):
        bad.predict(0.4)
    with warns("past-trials-exceeded"):
        good.predict(9)


def test_lower_can_be_better_and_a_column_can_run_the_other_way():
    data = world().data
    usual, turned, both = (
        ts.meta_analyze(study_of(data.assign(y=y * data.y, s1=s * data.s1), **ROLES), "s1")
        for y, s in ((1, 1), (-1, 1), (-1, -1))
    )
    assert turned.supported and both.supported
    assert turned.threshold_effect == pytest.approx(usual.threshold_effect, abs=0.003)
    assert both.threshold_effect == pytest.approx(-usual.threshold_effect, abs=0.003)


def test_each_trial_is_judged_by_a_rule_learned_without_it():
    data = world(n_trials=3).data
    with warns("trials-no-r2", reason=WHY_NO_R2["few"]):
        meta = ts.meta_analyze(world(n_trials=3).study, ts.OutcomeLinear())
    rule = ts.OutcomeLinear().fit(study_of(data[data.trial != 2], **ROLES)).endpoint_
    own = data[data.trial == 2]
    effect = rule.score(own).groupby(own.arm).mean().diff()[1]
    assert meta.trials.effect["2"] == pytest.approx(effect, abs=2e-3)
    assert meta.r2 is meta.r2_ci is meta.threshold_effect is meta.coverage is None
    assert json.dumps(meta.to_dict(), allow_nan=False) and "no trial-level R²" in str(meta)
    with pytest.raises(ts.TreesurrError, match="no prediction"):
        meta.predict(0.3, 0.1)


def test_pooled_trials_with_unequal_allocation_and_no_effect_show_none():
    rng, trial = np.random.default_rng(0), np.repeat([0, 1], 1000)
    arm = (rng.random(2000) < np.where(trial, 0.8, 0.2)).astype(int)
    s1, s2, noise = rng.normal(size=(3, 2000)) + [[2], [0], [0]] * trial
    data = pd.DataFrame({"trial": trial, "arm": arm, "s1": s1, "s2": s2, "y": s1 + noise})
    study = study_of(data, covariates=[], trial="trial")
    assert data.groupby("arm").y.mean().diff()[1] > 1
    trials = ts.meta_analyze(study, line()).trials
    assert (trials.outcome_effect.abs() < 3 * trials.outcome_std_error).all()
    assert (trials.effect.abs() < 3 * trials.std_error).all()
    row = ts.compare(study, [line()], n_bootstrap=200).table.iloc[0]
    assert row.outcome_effect_low < 0 < row.outcome_effect_high and np.isnan(row.trial_r2)


class Fickle(ts.OutcomeLinear):
    """Fails without the first trial."""

    def _learn(self, study, seed, shortcuts):
        if 0 not in study.cohort.trial:
            raise ts.TreesurrError("Too few rows.")
        return super()._learn(study, seed, shortcuts)


def test_a_refit_that_fails_or_is_constant_gives_no_number():
    with warns("trials-not-judged", count=1, trials=["1"]):
        meta = ts.meta_analyze(world().study, Fickle(), n_folds=12)
    assert "1" not in meta.trials.index and meta.r2_ci[0] > 0.5 and not meta.supported
    flat = ts.BoundTree(leaf_penalty=1e6, nuisances=CHEAP)
    with pytest.raises(ts.TreesurrError, match="The rule was constant"):
        ts.meta_analyze(world().study, flat, n_folds=2)
    table = ts.compare(world().study, [flat, line()], n_bootstrap=40).table
    assert table.trial_r2.isna().tolist() == [True, False] and table.trial_r2_low.iloc[1] > 0.5


def test_a_locked_endpoint_is_supported_only_by_other_trials():
    endpoint = line().fit(world().study).endpoint_
    with warns("trials-own-data"):
        assert not ts.meta_analyze(world().study, endpoint).supported
    meta = ts.meta_analyze(world(n_trials=30).study, endpoint)
    kept = meta.kept_in(endpoint)
    assert meta.supported and kept.fingerprint == endpoint.fingerprint
    assert relation_in(kept.record).predict(0.4, 0.1) == meta.predict(0.4, 0.1)
    with pytest.raises(ts.TreesurrError, match="another score"):
        ts.meta_analyze(world().study, "s1").kept_in(endpoint)
    with pytest.raises(ts.TreesurrError, match='reads "s1"'):
        ts.meta_analyze(study_of(world().data, surrogates=["s2"], **ROLES), endpoint)


def test_trials_not_marked_as_randomized_support_nothing():
    with warns("trials-not-randomized"):
        meta = ts.meta_analyze(study_of(world().data, randomized=False, **ROLES), "s1")
    assert not meta.supported


def test_a_score_that_fixes_the_outcome_has_no_r2():
    with collecting():
        study = study_of(world().data.assign(y=lambda data: 2 * data.s1), **ROLES)
    assert ts.meta_analyze(study, "s1").association.obstacle == "singular"


@pytest.mark.parametrize(
    ("roles", "score", "message"),
    [
        ({"covariates": []}, "s1", "which trial"),
        (ROLES, "x1", "not one of the study's surrogates"),
        (ROLES, ts.SurrogateIndex(), "must be a learner"),
    ],
)
def test_refusals(roles, score, message):
    with pytest.raises(ts.TreesurrError, match=message):
        ts.meta_analyze(study_of(world().data, **roles), score)


def by_centre(data):
    survival = {"event": "SurvInd", "landmark": 0.1, "horizon": 0.4}
    survival["surrogates"] = {"Pfs": "PfsInd"}
    roles = {"treatment": "Treat", "outcome": "Surv", "surrogates": [], "trial": "Center"}
    study = ts.Study(data, **roles, randomized=True, survival=survival)
    return ts.meta_analyze(study, ts.OutcomeLinear(), n_folds=3), ts.meta_analyze(study, "Pfs")


def test_the_ovarian_centres_give_effects_and_no_confident_r2():
    for meta in by_centre(ts.read_table(public_file("ovarian.csv"))):
        assert len(meta.trials) > 40 and meta.trials.std_error.min() > 0.01
        assert meta.r2 is None and "trials-are-centres" in codes(meta.cautions)


def test_survival_in_tiny_centres_is_judged_on_the_scale_of_the_endpoint():
    rng, centre = np.random.default_rng(0), np.repeat(np.arange(21), [2000] + [8] * 20)
    arm = np.arange(len(centre)) % 2
    death, end = rng.exponential(0.4 * (1 + arm)), rng.uniform(0.1, 2, len(arm))
    progress = death * rng.uniform(0.2, 1, len(arm))
    data = pd.DataFrame({"Center": centre, "Treat": arm})
    for name, time in (("Surv", death), ("Pfs", progress)):
        data[name], data[f"{name}Ind"] = np.minimum(time, end), (time <= end).astype(int)
    for meta in by_centre(data):
        assert "being event-free at" in str(meta)
        large = meta.trials.iloc[0]
        assert large.outcome_effect == pytest.approx(np.exp(-0.5) - np.exp(-1), abs=0.06)
        assert 0 < large.effect < large.outcome_effect and meta.trials.pooled.sum() == 20


def test_a_file_for_each_trial_is_run_verified_and_judged(cli, tmp_path):
    files = {f"=trial {k}.csv": t for k, t in world().data.round(3).groupby("trial")}
    for name, table in files.items():
        table.drop(columns="trial").assign(id=range(len(table))).to_csv(name, index=False)
    (tmp_path / "study.toml").write_text(
        f"data = {json.dumps(list(files))}\ntreatment = 'arm'\noutcome = 'y'\nsubject = 'id'\n"
        "surrogates = ['s1', 's2']\nrandomized = true\n[endpoint]\nmethod = 'outcome-linear'\n"
        "[comparison]\nmethods = ['single-linear']\nn_refits = 2\nn_bootstrap = 100\n"
    )
    submission = ts.run("study.toml", "out")
    assert submission.verdict.side == "for" and len(submission.meta.trials) == 12
    found(submission.verdict.findings, "verdict-trials-for", centres=False)
    record = ts.load_endpoint("out/endpoint.json").record
    assert relation_in(record) == submission.meta.relation and set(files) < set(record.inputs)
    dossier = {n: (tmp_path / "out" / n).read_bytes() for n in ("dossier.pdf", "dossier.docx")}
    check_page_rules(dossier)
    for text in both_texts(dossier):
        assert "=trial 12" in text and "slope_low" not in text
        assert f"{submission.meta.r2:.2f}" in text and f"{submission.meta.two_stage_r2:.2f}" in text

    assert "the same fingerprint" in str(ts.verify("out", data=".")).replace("\n", " ")
    printed = cli("meta", "study.toml", "--format", "csv", "--jobs", 1, "--plots", "plots").stdout
    assert printed == (tmp_path / "out" / "trials.csv").read_text() and "\n'=trial 1," in printed
    assert "Surrogate threshold effect" in (tmp_path / "plots" / "trials.svg").read_text()
    files["=trial 7.csv"].to_csv("=trial 7.csv")
    assert not ts.verify("out", data=".").ok


def test_the_command_takes_a_data_file_and_a_column(cli):
    world("unrelated", 30).data.to_csv("all.csv", index=False)
    roles = [
        "--treatment",
        "arm",
        "--outcome",
        "y",
        "--surrogates",
        "s1",
        "--trial",
        "trial",
        "--randomized",
    ]
    found = json.loads(cli("meta", "all.csv", *roles, "--column", "s1", "--format", "json").stdout)
    assert len(found["trials"]) == 30 and found["supported"] is False
    both = cli("meta", "all.csv", *roles, "--column", "s1", "--method", "bound-tree", status=1)
    assert "only one of" in both.stderr


# --------------------------------------------------------------------------------------------------
# A threshold effect that no treatment could have is none.
# --------------------------------------------------------------------------------------------------


def test_a_threshold_beyond_the_range_is_none_and_supports_nothing():
    made = world("faithful", 30)
    meta = ts.meta_analyze(made.study, "s1")
    assert meta.supported and meta.association.reach == np.ptp(made.data.s1)
    short = replace(meta.association, reach=0.99 * abs(meta.threshold_effect))
    beyond = replace(meta, association=short)
    assert beyond.threshold_effect is None and not beyond.supported
    assert beyond.findings() != meta.findings()


def test_a_learned_score_has_the_outcome_s_range():
    data = world().data.assign(y=world().data.y > 0)
    roles = {"treatment": "arm", "outcome": "y", "surrogates": ["s1"], "trial": "trial"}
    meta = ts.meta_analyze(ts.Study(data, **roles, randomized=True), ts.OutcomeLinear(), n_folds=2)
    assert meta.association.reach == 1
