"""Responder trees, and variables that may be cut only where the user says."""

import numpy as np
import pytest
from typer.testing import CliRunner

import treesurr as ts
from tests.cautions import warns
from tests.trials import LINEAR, QUICK, study_of, trial
from treesurr.cli import app

ONLY = {"s1": {"only": [-0.25, 1.75]}, "s2": [0.123]}


def test_a_responder_tree_has_two_scores_and_shows_the_whole_effect():
    learner = ts.AdjustedTree(responder=True, max_depth=[1, 2], n_draws=20, **QUICK)
    endpoint, new = learner.fit(study_of(trial(2000))).endpoint_, trial(100_000, seed=1)
    on_score, on_outcome = (
        new.assign(score=endpoint.score(new)).groupby("arm")[["score", "y"]].mean().diff().iloc[1]
    )
    assert endpoint.rule.size > 2
    assert endpoint.score(new).nunique() == 2
    assert endpoint.record.solver.proven_optimal
    assert on_score == pytest.approx(on_outcome, rel=0.1)


def test_a_responder_tree_obeys_a_direction_that_the_data_contradict():
    learner = ts.AdjustedTree(responder=True, monotone={"s1": 1, "s2": -1}, **QUICK)
    endpoint, data = learner.fit(study_of()).endpoint_, trial()
    assert endpoint.score(data).nunique() == 2
    assert (endpoint.score(data.assign(s2=data.s2 + 1)) <= endpoint.score(data)).all()


@pytest.mark.parametrize(
    "setting", [{"solver": "cart"}, {"leaf_penalty": "cv"}, {"responder": "yes"}]
)
def test_what_a_responder_tree_cannot_honour_is_refused(setting):
    with pytest.raises(ts.TreesurrError, match=next(iter(setting))):
        ts.AdjustedTree(**{"responder": True} | setting, **QUICK).fit(study_of())


@pytest.mark.parametrize(
    "learner",
    [
        ts.AdjustedTree(n_draws=2, **QUICK),
        ts.AdjustedTree(responder=True, n_draws=2, **QUICK),
        ts.BoundTree(nuisances=LINEAR),
        ts.SamplingTree(max_depth=2, n_draws=5, **QUICK),
        ts.PointTable(max_cuts=4, nuisances=LINEAR),
        ts.OutcomeTree(max_depth=3),
    ],
    ids=lambda learner: learner.method,
)
def test_a_restricted_variable_is_cut_only_as_listed(learner):
    splits = learner.set_params(cutoffs=ONLY).fit(study_of()).endpoint_.rule.splits()
    assert set() < {each.threshold for each in splits if each.variable == "s1"} <= {-0.25, 1.75}


def test_other_variables_keep_their_quantiles():
    data = trial()[["s1", "s2", "age"]]
    usual = ts.QuantileDiscretizer().fit(data).thresholds_
    found = ts.QuantileDiscretizer(cutoffs=ONLY | {"age": {"only": []}}).fit(data).thresholds_
    assert [*map(list, found)] == [[-0.25, 1.75], sorted([*usual[1], 0.123]), []]
    tree = ts.OptimalTreeRegressor(cutoffs={0: {"only": [0.5]}}).fit(data[["s1"]], data.s1)
    assert len(np.unique(tree.predict(data[["s1"]]))) == 2


def test_cutoffs_that_are_misspelt_or_in_other_units_are_pointed_out():
    with pytest.raises(ts.TreesurrError, match='"s1"'):
        ts.BoundTree(nuisances=LINEAR, cutoffs={"s1": {"just": [1]}}).fit(study_of())
    with warns("cutoffs-divide-nobody", column="s2"):
        ts.BoundTree(nuisances=LINEAR, cutoffs={"s2": {"only": [48]}}).fit(study_of())


def test_the_flags_and_the_study_file_say_the_same(tmp_path):
    trial(200).to_csv(tmp_path / "data.csv", index=False)
    roles = 'data = "data.csv"\ntreatment = "arm"\noutcome = "y"\nsurrogates = ["s1", "s2"]\n'
    text = roles + 'randomized = true\n[endpoint]\nmethod = "adjusted-tree"\nsampler = "linear"\n'
    written = "responder = true\ncutoffs = { s1 = { only = [-0.25, 1.75] }, s2 = [0.123] }\n"
    flags = ["--responder", "--cutoffs", "s1=only -0.25,1.75", "--cutoffs", "s2=0.123"]
    for name, more, given in (("file", written, []), ("flags", "", flags)):
        study, out = tmp_path / f"{name}.toml", tmp_path / f"{name}.json"
        study.write_text(text + "max_depth = 1\nn_draws = 2\n" + more)
        assert CliRunner().invoke(app, ["fit", str(study), "-o", str(out), *given]).exit_code == 0
        record = ts.load_endpoint(out).record
        assert (record.settings["responder"], record.settings["cutoffs"]) == (True, ONLY)
        assert record.chosen["thresholds"]["s1"] == [-0.25, 1.75]


def test_a_gate_keeps_its_score_and_counts_as_no_response():
    data = trial().assign(died=lambda d: 1 * (d.index % 9 == 0))
    data.loc[data.died == 1, ["s1", "s2", "y"]] = np.nan, np.nan, -5
    learner = ts.AdjustedTree(responder=True, max_depth=2, n_draws=5, **QUICK)
    endpoint = learner.fit(study_of(data, composite={"died": -5})).endpoint_
    scores, found = endpoint.score(data), ts.analyze(endpoint, data, treatment="arm")
    assert (scores.nunique(), scores.min()) == (3, -5)
    assert found.response.treated == pytest.approx((scores == scores.max())[data.arm == 1].mean())
