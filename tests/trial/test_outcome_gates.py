"""The effect on the outcome with gates, censoring and imputation."""

import numpy as np
import pytest

import treesurr as ts
from tests.trial.made_up import LANDMARK, whole, with_censoring, with_drop_out
from tests.trial.test_analysis import analyze, told
from tests.trial.test_outcome_interval import difference

ROLES = {"treatment": "arm", "surrogates": ["s1", "s2"], "randomized": True}


def rescued(table):
    """The outcome is a curve for those who pass, and follows frailty for those who do not."""
    return table.assign(y=np.where(table.rescued, -2 * table.frailty, table.s1**2 + table.s2))


def learned(table, **roles):
    study = ts.Study(table, **ROLES | roles)
    return ts.SingleSurrogate().fit(study).endpoint_, study


@pytest.fixture(scope="module")
def composite():
    past = rescued(whole(600, seed=1))
    return learned(past, outcome="y", covariates="frailty", composite={"rescued": -9})


def test_gated_subjects_count_at_their_gates_outcome_and_not_its_score(composite):
    (endpoint, study), new = composite, rescued(whole())
    found = analyze(endpoint, new.assign(s1=new.s1.mask(new.rescued == 1)), study=study)
    assert found.outcome_effect == pytest.approx(difference(new.y, new))


def test_the_fall_back_counts_the_gates_too(composite):
    (endpoint, study), past = composite, rescued(whole(600, seed=1))
    (other,) = {"s1", "s2"} - set(endpoint.variables)
    found = analyze(endpoint, whole().drop(columns=other), study=study)
    missed = difference(past.y - endpoint.score(past), past)
    assert found.outcome_effect == pytest.approx(found.effect + missed)


def test_the_studys_other_surrogates_are_imputed_too(composite):
    (endpoint, study), new = composite, rescued(whole(20_000))
    gappy, options = with_drop_out(new), {"impute": "mar", "auxiliary": "week4", "n_imputations": 3}
    found, truth = analyze(endpoint, gappy, study=study, **options), difference(new.y, new)
    assert found.outcome_effect == pytest.approx(truth, abs=0.05)
    assert analyze(endpoint, gappy, study=study).outcome_effect > truth + 0.2
    assert not told(found, "leaves out")


@pytest.mark.parametrize(("measure", "tolerance"), [("survival", 0.02), ("rmst", 0.7)])
def test_the_effect_on_survival_allows_for_censoring_by_the_studys_covariates(measure, tolerance):
    def drawn(seed):
        """Treatment acts on early deaths, and afterwards through s1 alone."""
        table = whole(20_000, seed)
        later = np.random.default_rng(seed + 9).exponential(30 * np.exp(table.s1 / 2))
        return table.assign(days=table.days.where(table.days <= LANDMARK, LANDMARK + later))

    survival = {"event": "died", "landmark": LANDMARK, "horizon": 45, "measure": measure}
    past, new = with_censoring(drawn(1), slope=0.5), drawn(3)
    endpoint, study = learned(past, outcome="days", covariates="frailty", survival=survival)
    found = analyze(endpoint, with_censoring(new, slope=0.8), study=study)
    outcome = new.days.clip(upper=45) if measure == "rmst" else new.days > 45
    assert found.outcome_effect == pytest.approx(difference(outcome, new), abs=tolerance)
    assert told(found, "the arm and the covariates") and "time 45" in found.outcome
