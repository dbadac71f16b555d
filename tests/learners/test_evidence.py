import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf

import treesurr as ts
from tests.cautions import warns
from tests.trials import study_of, trial
from treesurr.report.findings import Finding

NOISE = [f"noise{j}" for j in range(10)]
RELEASED = Path(__file__).parents[1] / "workflow/samples/format-3/submission/endpoint.json"


def small_trial(n=120, seed=0):
    noise = np.random.default_rng(seed + 1).normal(size=(10, n))
    return trial(n, seed).assign(**dict(zip(NOISE, noise, strict=True))).eval("y = y + arm")


def small_study(data):
    return study_of(data, surrogates=["s1", "s2", *NOISE])


@cache
def small_endpoint():
    return ts.OutcomeLinear().fit(small_study(small_trial())).endpoint_


def test_a_small_studys_evidence_is_ancova_on_cross_fitted_scores():
    data, (entry,) = small_trial(), small_endpoint().record.evidence
    study, data["score"] = small_study(data), np.nan
    for others, fold in study.cohort.folds(5, 0):
        rule = smf.ols("y ~ " + " + ".join(study.surrogates), data.iloc[others]).fit()
        data.loc[fold, "score"] = rule.predict(data.iloc[fold])
    a, b = (smf.ols(f"{y} ~ arm + age", data).fit(cov_type="HC2") for y in ("score", "I(y-score)"))
    found = entry.effects
    assert (entry.basis, entry.subjects, entry.data) == ("held out", 120, study.digest)
    assert (found.score, found.missed) == pytest.approx((a.params.arm, b.params.arm), abs=2e-3)
    variances = found.score_variance, found.missed_variance
    assert variances == pytest.approx((a.bse.arm**2, b.bse.arm**2), rel=1e-2)
    assert small_endpoint().record.effects == found


def test_only_a_small_study_pays_for_cross_fitting_and_the_rule_is_the_same():
    fits = []

    class Counted(ts.OutcomeLinear):
        def _learn(self, *given):
            fits.append(1)
            return super()._learn(*given)

    def learned(study, **options):
        fits.clear()
        endpoint = Counted().fit(study, **options).endpoint_
        return endpoint.record.evidence[0].basis, len(fits), endpoint.fingerprint

    study, fingerprint = small_study(small_trial()), small_endpoint().fingerprint
    assert learned(study) == ("held out", 6, fingerprint)
    assert learned(study, cross_fit=False) == ("optimistic", 1, fingerprint)
    assert learned(small_study(small_trial(700)))[:2] == ("large study", 1)


def test_a_comparisons_cross_fit_gives_the_evidence_that_fit_does():
    study = small_study(small_trial())
    own = ts.OutcomeLinear().fit(study, cross_fit=False).endpoint_
    standings = ts.compare(study, ["outcome-linear"], n_bootstrap=40).standings
    (entry,) = standings.kept_in(own, "outcome-linear", study).record.evidence
    assert entry.basis == "held out"
    assert dict(entry.effects) == pytest.approx(dict(small_endpoint().record.effects))


def test_the_evidence_is_stored_beside_the_effects_that_version_0_3_reads(tmp_path):
    small_endpoint().save(tmp_path / "e.json")
    assert ts.load_endpoint(tmp_path / "e.json").record == small_endpoint().record
    chosen = json.loads((tmp_path / "e.json").read_text())["record"]["chosen"]
    assert [entry["effects"] for entry in chosen["evidence"]] == [chosen["effects"]]


def test_a_released_file_has_one_optimistic_entry_and_says_so_when_it_is_used(tmp_path):
    released, stored = ts.load_endpoint(RELEASED), json.loads(RELEASED.read_text())["record"]
    (entry,) = released.record.evidence
    assert entry.is_optimistic and entry.data == stored["inputs"]["analysis data"]
    assert dict(released.record.effects) == stored["chosen"]["effects"]
    released.save(tmp_path / "e.json")
    assert json.loads((tmp_path / "e.json").read_text())["record"] == stored

    record = small_endpoint().record.model_copy(update={"evidence": (entry,)})
    older, new = replace(small_endpoint(), record=record), small_trial(seed=3)
    with warns("evidence-optimistic"):
        ts.power(older, outcome_effect=np.sign(entry.effects.score))
    said = Finding.of("evidence-optimistic")
    assert said in ts.analyze(older, new, treatment="arm").forecast_method
    assert said not in ts.analyze(small_endpoint(), new, treatment="arm").forecast_method
