from itertools import product

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import found, warns, with_code
from tests.optional import need_module
from tests.trials import LINEAR, QUICK, ROLES, study_of, trial
from treesurr.nuisance.additive import fit_baseline


def with_decoy(n, seed, shift=(1.0, 1.0)):
    """y = 2·mediator + 3·risk + noise; the decoy only mirrors the risk."""
    rng = np.random.default_rng(seed)
    risk, arm = rng.normal(size=n), rng.integers(0, 2, n)
    mediator = shift[0] * arm + 0.5 * risk + rng.normal(size=n)
    decoy = shift[1] * arm + risk + 0.4 * rng.normal(size=n)
    y = 2 * mediator + 3 * risk + rng.normal(size=n)
    return pd.DataFrame({"age": risk, "arm": arm, "s1": mediator, "s2": decoy, "y": y})


def difference(endpoint, data):
    scores = endpoint.score(data)
    return scores[data.arm == 1].mean() - scores[data.arm == 0].mean()


def test_it_shows_the_whole_effect_and_ignores_a_decoy_that_fools_the_bound_tree():
    study = study_of(with_decoy(4000, 0))
    adjusted = ts.AdjustedTree(**QUICK).fit(study).endpoint_
    bound = ts.BoundTree(nuisances=LINEAR).fit(study).endpoint_
    same, decoy = with_decoy(200_000, 1), with_decoy(200_000, 2, shift=(0, 1))
    assert adjusted.variables == ["s1"]
    assert difference(adjusted, same) == pytest.approx(2, abs=0.1)
    assert abs(difference(adjusted, decoy)) < 0.06 < 0.8 < difference(bound, decoy)
    assert adjusted.score(same).mean() == pytest.approx(same.y.mean(), abs=0.2)


def test_the_baseline_term_leaves_what_the_covariates_do_through_the_surrogates():
    cohort = study_of(with_decoy(3000, 0)).cohort
    risk, mediator = cohort.covariates[:, 0], cohort.surrogates[:, 0]
    term, _ = fit_baseline(cohort, 3 * risk + risk**2 + mediator**2, np.ones(len(cohort)))
    truth = 3 * risk + risk**2
    assert term.at(cohort) == pytest.approx(truth - truth.mean(), abs=0.01)


def test_both_solvers_lock_the_same_endpoint():
    need_module("pydl85")
    study = study_of()
    ours, theirs = (
        ts.AdjustedTree(max_depth=2, solver=solver, **QUICK).fit(study).endpoint_
        for solver in ("native", "pydl85")
    )
    assert ours.fingerprint == theirs.fingerprint
    assert ours.record.solver.proven_optimal
    assert "does not cover the scores" in ours.record.solver.claim


def test_without_covariates_its_splits_are_the_bound_trees():
    study, data = study_of(covariates=None), trial()
    adjusted = ts.AdjustedTree(**QUICK).fit(study).endpoint_
    bound = ts.BoundTree(nuisances=LINEAR).fit(study).endpoint_
    assert adjusted.leaves(data).equals(bound.leaves(data))


def test_it_learns_from_two_cohorts_for_a_narrower_population():
    study = ts.Study(
        trial(3000, 1).drop(columns="y"),
        outcome_data=trial(3000, 2).drop(columns="arm"),
        randomized=True,
        inclusion="age >= 50",
        **ROLES,
    )
    endpoint = ts.AdjustedTree(max_depth="cv", **QUICK).fit(study).endpoint_
    truth = 2 * np.arange(50, 80).mean() / 40
    assert difference(endpoint, trial(100_000, 3).query("age >= 50")) == pytest.approx(truth, 0.07)


def test_the_scores_for_a_binary_outcome_are_probabilities():
    data = trial(1500).assign(y=lambda table: (table.s1 > 0.8).astype(int))
    endpoint = ts.AdjustedTree(max_depth=2, **QUICK).fit(study_of(data)).endpoint_
    assert endpoint.score(data).between(0, 1).all()
    assert difference(endpoint, data) == pytest.approx(data.groupby("arm").y.mean().diff()[1], 0.1)


def test_cross_validation_gives_noisy_outcomes_a_smaller_tree_but_never_a_constant():
    def sizes(n, noise):
        for seed in range(5):
            data = trial(n, seed)
            data["y"] += np.random.default_rng([seed, 1]).normal(0, noise, n)
            learner = ts.AdjustedTree(max_depth=[1, 2, 3], **QUICK)
            yield learner.fit(study_of(data)).endpoint_.rule.size

    small, large = list(sizes(200, 8)), list(sizes(2000, 0))
    assert min(small) >= 2
    assert np.median(small) <= 4 < min(large)


def every_cell(endpoint, names):
    """The scores on a grid with a point in each cell that the rule's thresholds make."""
    cuts = [
        sorted({split.threshold for split in endpoint.rule.splits() if split.variable == name})
        for name in names
    ]
    points = [[*values, 1e9] for values in cuts]
    scores = endpoint.score(pd.DataFrame(product(*points), columns=names))
    return scores.to_numpy().reshape([len(values) for values in points])


def wavy(seed):
    data = trial(600, seed)
    return study_of(data.assign(y=data.y + 4 * np.sin(3 * data.s1) - 3 * data.s1 * data.s2))


WAVY = {"nuisances": ts.Nuisances(outcome_model="boosting", surrogate_score_model="linear")}


@pytest.mark.parametrize("learner", [ts.AdjustedTree, ts.SamplingTree])
@pytest.mark.parametrize("seed", range(3))
def test_stated_directions_hold_in_every_cell(learner, seed):
    study = wavy(seed)
    for signs in [(1, 1), (1, -1), (-1, 0)]:
        monotone = dict(zip(["s1", "S2"], signs, strict=True))
        endpoint = learner(monotone=monotone, sampler="linear", **WAVY).fit(study).endpoint_
        scores = every_cell(endpoint, ["s1", "s2"])
        for axis, sign in enumerate(signs):
            assert (sign * np.diff(scores, axis=axis) >= 0).all()
        assert all(split.yes != split.no for split in endpoint.rule.splits())
        if all(signs):
            assert not with_code(endpoint.record.cautions, "score-reverses")


def test_a_constrained_sampling_tree_is_not_called_optimal():
    learner = ts.SamplingTree(max_depth=2, monotone={"s1": -1}, **QUICK)
    assert not learner.fit(study_of()).endpoint_.record.solver.proven_optimal


def test_directions_that_the_data_contradict_give_a_constant_and_say_why():
    with warns("constant") as told:
        ts.AdjustedTree(monotone={"s1": -1, "s2": -1}, **QUICK).fit(study_of())
    assert "data go against" in found(told, "constant").facts["why"]


def test_a_reversal_is_named_with_an_example_that_is_true():
    data = trial(2000)
    data = data.assign(y=(data.s1 - 0.6) ** 2)
    endpoint = ts.AdjustedTree(max_depth=2, sampler="linear", **WAVY).fit(study_of(data)).endpoint_
    (told,) = with_code(endpoint.record.cautions, "score-reverses")
    leaves = {f"scores {b.value:g} (leaf {b.number})": b for b in endpoint.rule.branches()}
    before, after = leaves[told.facts["value_before"]], leaves[told.facts["value_after"]]
    assert told.facts["columns"] == ["s1"] and before.number < after.number
    assert told.facts["rises"] == (after.value < before.value)


@pytest.mark.parametrize(
    ("monotone", "message"),
    [
        ({"age": 1}, "not a surrogate"),
        ({"s1": 2}, "Give 1 if"),
        ({"s1": "up"}, "Give 1 if"),
        ({"s1": True}, "Give 1 if"),
        (["s1"], "must map a surrogate"),
    ],
)
def test_a_bad_direction_is_refused(monotone, message):
    with pytest.raises(ts.TreesurrError, match=message):
        ts.AdjustedTree(monotone=monotone).fit(study_of())


def test_the_sampling_tree_can_be_guarded_against_a_decoy():
    studies = [ts.simulate("decoy", n=1500, n_trial=1, random_state=s).study for s in range(4)]
    plain, guarded = (
        ["leaf1" in ts.SamplingTree(guard=g, **QUICK).fit(s).endpoint_.variables for s in studies]
        for g in (None, True)
    )
    assert any(plain) and not any(guarded)


def test_a_decoy_that_sums_up_many_mediators_is_left_out_of_the_search():
    rng = np.random.default_rng(0)
    risk, arm = rng.normal(size=3000), rng.integers(0, 2, 3000)
    mediators = (risk + arm)[:, None] + rng.normal(size=(3000, 6))
    data = pd.DataFrame(mediators).add_prefix("m").assign(age=risk, arm=arm)
    data = data.assign(decoy=risk + arm + 0.1 * rng.normal(size=3000), y=mediators.sum(axis=1))
    endpoint = ts.AdjustedTree(**QUICK).fit(study_of(data, surrogates=["m?", "decoy"])).endpoint_
    assert "decoy" not in endpoint.variables
    assert endpoint.record.chosen["decoys"] == ["decoy"]
    assert endpoint.record.solver.claim.endswith("as likely decoys: decoy.")
