import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import treesurr as ts
from tests.optional import numbers_from_r
from tests.trial.made_up import EARLY, RESCUE, formula, tree, whole, with_censoring, with_drop_out
from tests.trial.test_analysis import analyze, told
from tests.trials import public_file
from treesurr.report.numbers import plain
from treesurr.trial import analysis

GAPPY = with_drop_out(whole())
MAR = {"impute": "mar", "auxiliary": "week4", "n_imputations": 10}


@pytest.fixture
def tables(monkeypatch):
    """The completed tables of the test's last analysis."""
    made, complete = [], analysis.completed_tables

    def keep(*arguments):
        made[:] = complete(*arguments)
        return made

    monkeypatch.setattr(analysis, "completed_tables", keep)
    return made


def test_pooling_equals_mice_on_the_same_tables(tables):
    found = analyze(tree(), GAPPY, **MAR, covariates="frailty")
    long = [GAPPY.assign(table=k, score=table.score) for k, table in enumerate(tables)]
    code = """
        fits <- sapply(split(d, d$table), function(d) {
            fit <- lm(score ~ arm + frailty, d); X <- model.matrix(fit)
            a <- solve(crossprod(X), t(X))[2, ]
            c(coef(fit)[2], sum(a^2 * resid(fit)^2 / (1 - hatvalues(fit))))
        })
        pool.scalar(fits[1, ], fits[2, ], n = 400, k = 3)[c('qbar', 't', 'df', 'fmi', 'b')]
    """
    theirs = numbers_from_r(["mice"], code, pd.concat(long))
    ours = found.effect, found.std_error**2, found.df, found.missing_information
    assert [*ours, 10 * found.monte_carlo_error**2] == pytest.approx(theirs, 1e-9)


def agree_with_mice(table, method):
    """Whether the two estimates are within three Monte Carlo errors, and their errors alike."""
    code = f"""
        set.seed(1)
        means <- lapply(split(d[names(d) != 'arm'], d$arm), function(arm) {{
            tables <- complete(mice(arm, m = 40, method = '{method}', printFlag = FALSE), 'all')
            sapply(tables, function(d) {{
                score <- d$s1 + d$s2 / 2; c(mean(score), var(score) / nrow(d))
            }})
        }})
        pool.scalar((means$`1` - means$`0`)[1, ], (means$`1` + means$`0`)[2, ])[c('qbar', 't', 'b')]
    """
    effect, variance, between = numbers_from_r(["mice"], code, table)
    others = [name for name in table if name != "arm"]
    found = analyze(formula(), table, impute="mar", auxiliary=others, n_imputations=100)
    assert abs(found.effect - effect) < 3 * np.sqrt(between / 40 + found.monte_carlo_error**2)
    assert found.std_error == pytest.approx(np.sqrt(variance), rel=0.1)


def test_the_estimate_agrees_with_mice():
    # The normal model is the true one here. Mice's default, matching, cannot reach into the tail
    # that these subjects left from.
    agree_with_mice(GAPPY[["arm", "week4", "s1", "s2"]], "norm")


def test_the_estimate_agrees_with_mice_on_adas_cog():
    records = ts.read_table(public_file("cdisc/adadas.dsjc"))
    records = records.query("PARAMCD == 'ACTOT' and ANL01FL == 'Y' and DTYPE != 'LOCF'")
    table = records.pivot(index=["USUBJID", "TRTP"], columns="AVISITN", values="AVAL")
    table = table.set_axis(["base", "week8", "s2", "s1"], axis=1)
    table["arm"] = (table.index.get_level_values("TRTP") != "Placebo") * 1
    assert list(table.count()) == [254, 235, 150, 155, 254]
    agree_with_mice(table.reset_index(drop=True), "pmm")


@pytest.mark.parametrize("endpoint", [tree(), formula(), tree(**RESCUE), formula(**EARLY)])
def test_imputation_restores_the_effect_that_drop_out_distorts(endpoint):
    table = whole(20_000)
    gappy = with_censoring(with_drop_out(table))
    found = analyze(endpoint, gappy, **MAR | {"n_imputations": 3, "covariates": "frailty"})
    truth = analyze(endpoint, with_censoring(table), covariates="frailty").effect
    assert found.effect == pytest.approx(truth, abs=0.04)
    assert found.complete_case.effect > truth + 2 * 0.04
    assert found.complete_case.ci == analyze(endpoint, gappy, covariates="frailty").ci
    assert found.arms["missing"].sum() == endpoint.score(gappy).isna().sum()


def test_unknown_answers_at_a_gate_are_imputed_and_nobody_behind_it_is(tables):
    table = whole(20_000)
    gappy = with_drop_out(table)
    gappy["rescued"] = gappy.rescued.mask(gappy.s1.isna())
    gappy["s2"] = gappy.s2.mask(table.rescued == 1)
    found = analyze(tree(**RESCUE), gappy, **MAR | {"n_imputations": 3, "covariates": "frailty"})
    share = table.rescued[table.arm == 1].mean()
    assert found.gate_shares.treated[1] == pytest.approx(share, abs=0.01)
    for values in (table.values for table in tables):
        assert set(values["rescued"]) == {0, 1}
        assert np.isnan(values["s2"][values["rescued"] == 1]).all()


def test_reference_imputation_gives_the_treated_who_left_the_controls_mean():
    table = whole(20_000)
    left = (table.arm == 1) & (table.index % 8 < 4)
    gappy = table.assign(s1=table.s1.mask(left), s2=table.s2.mask(left))
    found = analyze(formula(), gappy, impute="reference", n_imputations=3)
    assert found.effect == pytest.approx(analyze(formula(), table).effect / 2, abs=0.03)
    assert "conservative confidence intervals" in found.imputation


@pytest.mark.parametrize("impute", ["reference", "jump"])
def test_both_arms_share_one_draw_of_the_control_model(impute):
    table = whole().assign(s2=0.0)
    gappy = table.assign(s1=table.s1.mask(table.index >= 200))
    found = analyze(formula(), gappy, impute=impute, n_imputations=200)
    # Only the noise of 100 draws in each arm of 200 is left. Separate draws would double this.
    expected = 2 * 100 * gappy.s1[gappy.arm == 0].var() / 200**2
    assert found.imputations.effect.var() == pytest.approx(expected, rel=0.3)


def test_a_jump_forfeits_the_early_benefit_that_copy_reference_keeps(tables):
    table = whole(20_000)
    gappy = with_drop_out(table)
    left = gappy.s1.isna() & (table.arm == 1)
    # A control's mean score is 2 + week4. Treatment adds 0.4 to week4, of the leavers too.
    for impute, forfeit in (("reference", 0), ("jump", 0.4)):
        options = {"impute": impute, "n_imputations": 3, "covariates": "frailty"}
        found = analyze(formula(), gappy, **MAR | options)
        imputed = np.mean([each.score[left] for each in tables])
        assert imputed == pytest.approx(2 + table.week4[left].mean() - forfeit, abs=0.05)
        seen = gappy.s1.notna()
        assert (tables[0].values["s1"][seen] == gappy.s1[seen]).all()
    assert "jump to reference" in found.imputation and found.tipping_point


def test_a_jump_agrees_with_rbmi_on_its_antidepressant_trial():
    table = ts.read_table(public_file("trials/antidepressant.csv"))
    table = table.rename(columns={"change_w6": "s1"}).assign(s2=0.0)
    options = {"impute": "jump", "auxiliary": "change_w?", "covariates": "hamd0"}
    found = analyze(formula(), table, **options, control="placebo")
    # rbmi's model has one covariance for both arms, and ours has one for each.
    assert found.effect == pytest.approx(-2.126, abs=0.1 + 3 * found.monte_carlo_error)


def test_observed_values_stay_and_the_seed_decides_the_rest(tables):
    before, found = GAPPY.copy(), analyze(tree(), GAPPY, **MAR)
    pd.testing.assert_frame_equal(GAPPY, before)
    seen = GAPPY.s1.notna()
    assert all((table.values["s1"][seen] == GAPPY.s1[seen]).all() for table in tables)
    assert found.to_dict() == analyze(tree(), GAPPY, **MAR).to_dict()
    assert found.effect != analyze(tree(), GAPPY, **MAR, random_state=1).effect
    assert json.dumps(found.to_dict(), allow_nan=False)
    assert plain(found.complete_case.effect, 4) in str(found)
    assert plain(abs(found.tipping_point), 4) in str(found)
    assert told(found, "trial-few-imputations") and not told(found, "trial-scores-missing")


@pytest.mark.parametrize("options", [{}, {"cluster": "site", "subgroups": "sex"}])
def test_with_no_score_missing_nothing_changes(options):
    table = whole()
    table["s2"] = table.s2.mask(table.s1 <= 0)
    plain, found = (analyze(tree(), table, **options, **more).to_dict() for more in ({}, MAR))
    assert {name: found[name] for name in plain if plain[name] is not None} == {
        name: value for name, value in plain.items() if value is not None
    }
    assert (found["missing_information"], found["tipping_point"]) == (0, None)


def test_a_tree_needs_no_values_of_a_question_that_nobody_reaches():
    low = GAPPY.assign(s1=GAPPY.s1.where(GAPPY.arm == 0, GAPPY.s1 - 9))
    low["s2"] = low.s2.mask(low.arm == 1)
    assert analyze(tree(), low, **MAR).arms["mean"]["treated"] == 1
    low.loc[low.arm == 1, "s1"] = -9
    assert analyze(tree(), low, **MAR | {"impute": "jump"}).arms["mean"]["treated"] == 1


def test_the_tipping_point_is_where_the_shifted_tables_lose_significance(tables):
    found = analyze(formula(), GAPPY, **MAR)
    treated, effects, variances = GAPPY.arm == 1, [], []
    for table in tables:
        scores = table.score + found.tipping_point * (treated & GAPPY.s1.isna())
        effects.append(scores[treated].mean() - scores[~treated].mean())
        variances.append(scores[treated].sem() ** 2 + scores[~treated].sem() ** 2)
    error = np.sqrt(np.mean(variances) + 1.1 * np.var(effects, ddof=1))
    assert np.mean(effects) / error == pytest.approx(stats.t.isf(0.025, found.df), rel=0.005)
    curve = found.tipping_curve
    assert ((curve.p_value < 0.05) == (curve["shift"] > found.tipping_point)).all()
    assert "Significance is lost" in ts.plot_tipping_point(found).svg


def test_an_effect_that_is_not_significant_has_a_curve_and_no_point():
    found = analyze(formula(), GAPPY.assign(s1=GAPPY.s1 - 0.6 * GAPPY.arm), **MAR)
    assert found.tipping_point is None
    assert "No tipping point" in ts.plot_tipping_point(found).svg
    with pytest.raises(ts.TreesurrError, match="impute"):
        ts.plot_tipping_point(analyze(formula(), GAPPY))


def test_subgroups_are_pooled_and_keep_their_interaction():
    table = whole(4000)
    table["s1"] += (table.sex == "F") * table.arm
    found = analyze(formula(), with_drop_out(table), **MAR, subgroups="sex").subgroups
    truth = analyze(formula(), table, subgroups="sex").subgroups
    assert list(found.effect) == pytest.approx(list(truth.effect), abs=0.1)
    assert (found.std_error > truth.std_error).all()
    assert truth.interaction_p[0] < found.interaction_p[0] < 1e-4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"s1": lambda t: t.s1.mask(t.arm == 1)}, {}, '"s1" is wholly missing in arm "Treated"'),
        ({"s1": lambda t: t.s1.mask(t.arm == 1)}, {"impute": "reference"}, "wholly missing"),
        ({"s1": lambda t: t.s1.mask(t.arm == 1)}, {"impute": "jump"}, "wholly missing"),
        ({"week4": lambda t: t.week4.mask(t.arm == 0)}, {}, '"week4" is wholly missing'),
        ({"s2": lambda t: t.s2.where(t.index < 12)}, {}, '"s2" has only . observed values'),
        ({"Y": 1.0}, {"auxiliary": "Y"}, "is the outcome"),
        ({}, {"auxiliary": "arm"}, "is the treatment"),
        ({}, {"cluster": "site"}, "with clusters"),
        ({}, {"impute": None}, "only to impute"),
        ({}, {"impute": "locf"}, "impute must be"),
        ({}, {"n_imputations": 1}, "n_imputations must be"),
    ],
)
def test_what_cannot_be_imputed_is_refused(change, options, message):
    with pytest.raises(ts.TreesurrError, match=message):
        analyze(formula(), GAPPY.assign(**change), **MAR | options)


def test_many_or_unequal_missing_scores_bring_the_option_up():
    table = whole(2000)

    def cautioned(missing):
        (message,) = analyze(formula(), table.assign(s1=table.s1.mask(missing))).cautions
        return message.code, message.facts["concern"], message.facts["remedy"]

    assert cautioned(table.index < 20) == ("trial-scores-missing", 0, False)
    assert cautioned(table.index < 400) == ("trial-scores-missing", 1, True)
    assert cautioned((table.index < 60) & (table.arm == 1)) == ("trial-scores-missing", 2, True)
