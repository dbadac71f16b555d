import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

import treesurr as ts
from tests.cautions import warns, with_code
from tests.trials import LINEAR, ancova, study_of, trial
from treesurr.learners.methods import METHODS

LINES = ["outcome-linear", "single-linear"]


def effect(values, arm):
    return values[arm == 1].mean() - values[arm == 0].mean()


@pytest.fixture(scope="module")
def everything():
    return ts.compare(study_of(), n_folds=2)


def test_every_method_has_a_row_and_the_index_is_marked(everything):
    table = everything.table
    assert list(table.index) == [name for name in METHODS if name not in ("gates-alone", "stated")]
    assert list(table.index[~table.plug_in]) == ["index-linear", "index-tree", "index-boosting"]
    assert (table.missed_low <= table.missed).all() and (table.missed <= table.missed_high).all()
    assert everything.differences.set_index("tree").linear["bound-tree"] == "bound-linear"
    assert json.loads(json.dumps(everything.to_dict(), allow_nan=False))["subjects"] == 400


def test_the_plots_hold_every_name_as_text(everything, tmp_path):
    for plot in (ts.plot_effects, ts.plot_risk):
        assert ">sampling-tree</text>" in plot(everything, tmp_path / "plot.pdf").svg
        assert plot(everything).svg == plot(everything).svg
    odd = ts.compare(study_of(labels={"y": "$a$ <b> & c"}), LINES, n_bootstrap=40)
    assert "$a$ &lt;b&gt; &amp; c" in ts.plot_effects(odd).svg


def test_a_validation_trial_gives_the_plainly_computed_numbers():
    study, new = study_of(), trial(900, seed=1)
    comparison = ts.compare(study, LINES, validation=new, n_bootstrap=4000)
    row = comparison.table.loc["outcome-linear"]
    scores = ts.OutcomeLinear().fit(study).endpoint_.score(new)
    assert row.effect == pytest.approx(ancova(scores, new))
    assert row.outcome_effect == pytest.approx(ancova(new.y, new))
    assert row.captured == pytest.approx(row.effect / row.outcome_effect)

    fit = smf.ols("rest ~ arm + age", new.assign(rest=new.y - scores)).fit(cov_type="HC2")
    limits = fit.conf_int().loc["arm"]
    np.testing.assert_allclose([row.missed_low, row.missed_high], limits, atol=np.ptp(limits) / 20)
    needs = [v.groupby(new.arm).var(ddof=0).sum() / ancova(v, new) ** 2 for v in (scores, new.y)]
    assert row.trial_size == pytest.approx(needs[0] / needs[1])
    assert (row["size"], row.measurements) == (2, 2)


def test_cross_fitting_scores_each_fold_by_a_fit_to_the_others():
    data, scores = trial(), np.empty(400)
    study = study_of(data)
    for learn, held in study.cohort.folds(5, 0):
        scores[held] = smf.ols("y ~ s1 + s2", data.iloc[learn]).fit().predict(data.iloc[held])
    found = ts.compare(study, ["outcome-linear"]).table.effect.iloc[0]
    assert found == pytest.approx(ancova(scores, data), abs=1e-3)


class Watching(LinearRegression):
    sizes = []  # noqa: RUF012

    def fit(self, X, y):
        Watching.sizes.append(len(y))
        return super().fit(X, y)


def test_a_hold_out_is_hidden_from_the_nuisances_too():
    learner = ts.BoundLinear(nuisances=ts.Nuisances(outcome_model=Watching()))
    comparison = ts.compare(study_of(), [learner], holdout=0.3)
    assert (Watching.sizes, comparison.standings.subjects) == ([280], 120)


def test_effects_are_weighted_to_the_trial_population():
    data = trial().assign(ratio=lambda d: (d.age > 40) * d.age)
    found = ts.compare(study_of(data, density_ratio="ratio"), LINES).table.outcome_effect.iloc[0]
    assert found == pytest.approx(
        smf.wls("y ~ arm + age", data, weights=data.ratio).fit().params.arm
    )


@pytest.mark.parametrize(("n_covariates", "adjusted"), [(10, True), (30, False)])
def test_covariates_are_used_unless_they_are_too_many(n_covariates, adjusted):
    names, data = [f"x{j}" for j in range(n_covariates)], trial(60)
    data[names] = np.random.default_rng(0).normal(size=(60, n_covariates))
    found = ts.compare(study_of(data, covariates=names), LINES[:1], n_folds=2, n_bootstrap=40)
    fit = smf.ols(" + ".join(["y ~ arm", *(names if adjusted else [])]), data).fit()
    assert found.standings.outcome_effect.value == pytest.approx(fit.params.arm)
    assert found.standings.replicates.adjusted == adjusted


def test_a_confounded_study_gets_a_doubly_robust_estimate():
    world = ts.simulate("d", n=4000, n_trial=1)
    comparison = ts.compare(world.study, ["outcome-linear"], n_folds=2)
    found, truth = comparison.standings.outcome_effect, world.ate
    assert comparison.standings.estimator == "doubly robust estimate"
    assert (
        abs(found.value - truth)
        < found.high - found.low
        < abs(effect(world.data.y, world.data.arm) - truth)
    )


def test_the_estimated_risk_and_both_pehe_agree_with_the_true_error():
    world = ts.simulate("d", n=1000, n_trial=20_000)
    row = ts.compare(world, ["single-linear"], n_bootstrap=100).table.iloc[0]
    errors = (
        world.effect_on(ts.SingleSurrogate().fit(world.study).endpoint_, n_draws=1) - world.cate
    )
    truth = (errors**2).mean()
    assert row.pehe_potential == pytest.approx(truth)
    assert row.cate_r2_potential == pytest.approx(1 - truth / world.cate.var(ddof=0))
    np.testing.assert_allclose(
        [row.pehe_t_learner, row.cate_risk, row.model_risk], truth, rtol=0.15
    )


def test_separate_cohorts_say_which_columns_cannot_be_had():
    study = study_of(trial().drop(columns="y"), outcome_data=trial(seed=1).drop(columns="arm"))
    comparison = ts.compare(study, ["outcome-tree", "outcome-linear"])
    table = comparison.table
    assert table[["outcome_effect", "missed", "captured", "trial_size"]].isna().all(axis=None)
    assert table[["effect", "cate_risk"]].notna().all(axis=None)
    assert comparison.assumptions.direct_effect is None
    assert "Effect missed" not in ts.plot_effects(comparison).svg


def test_a_stump_is_shown_to_lose_to_a_formula():
    methods = {
        "stump": ts.BoundTree(max_depth=1, nuisances=LINEAR),
        "line": ts.BoundLinear(nuisances=LINEAR),
    }
    data = trial(3000).assign(y=lambda d: d.y - d.age / 10)  # so that a formula can be right
    comparison = ts.compare(study_of(data), methods, n_folds=2)
    gap, missed = comparison.differences.iloc[0], comparison.table.missed.abs()
    assert gap.missed == pytest.approx(missed["stump"] - missed["line"]) and gap.missed_low > 0
    assert (comparison.preference.code, comparison.preference.facts["forms"]) == (
        "forms-preferred",
        ["linear"],
    )
    beaten = with_code(comparison.standings.cautions_on("stump"), "method-beaten")
    assert beaten[0].facts["better"] == ["line"] and not beaten[0].facts["in_risk"]
    assert not with_code(comparison.standings.cautions_on("line"), "method-beaten")


def test_workers_change_no_result():
    alone, shared = (ts.compare(study_of(), LINES, n_jobs=n).table for n in (1, 2))
    assert alone.equals(shared)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methods": ["bound-tre"]}, 'Did you mean "bound-tree"'),
        ({"methods": []}, "one or more"),
        ({"methods": [ts.BoundTree(), ts.BoundTree(max_depth=2)]}, "Name them"),
        ({"holdout": 0.3, "validation": trial()}, "not both"),
        ({"validation": trial().drop(columns="s2")}, 'no column "s2"'),
        ({"n_folds": 1}, "n_folds"),
    ],
)
def test_bad_requests_are_refused(settings, message):
    with pytest.raises(ts.TreesurrError, match=message):
        ts.compare(study_of(), **settings)


def test_the_smallest_study_can_be_compared_and_a_constant_never_wins():
    comparison = ts.compare(
        study_of(trial(20).assign(arm=[0, 1] * 10)), ["bound-linear", "outcome-tree"]
    )
    assert comparison.table.measurements["outcome-tree"] == 0
    assert np.isinf(comparison.table.trial_size["outcome-tree"])
    assert "outcome-tree" not in comparison.standings.standing_of("bound-linear")


def test_the_learning_subjects_are_not_passed_off_as_a_validation_trial():
    with warns("validation-same-people"):
        ts.compare(study_of(), LINES, validation=trial())
