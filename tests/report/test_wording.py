"""The wording of each report, as a snapshot. Other tests assert codes and numbers.

After a deliberate change, run `RENEW_SNAPSHOTS=1 pytest tests/report/test_wording.py`, and read
the difference before you commit it.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import treesurr as ts
from tests.documents import point_tables
from tests.documents.dossiers import CHEAP, usual
from tests.endpoint import made_up
from tests.trial import made_up as new_trial
from tests.trials import study_of, trial
from treesurr.datasets.simulation import many_trials
from treesurr.documents.dossier.build import body_of
from treesurr.report.blocks import numbered
from treesurr.report.text import text_of
from treesurr.workflow.run import Submission

SNAPSHOTS = Path(__file__).with_name("snapshots")
FEW = {"n_folds": 2, "n_bootstrap": 40}


def dossier():
    """Without the versions and the hashes of the inputs, which differ between installations."""
    endpoint = usual().endpoint
    record = endpoint.record.model_copy(update={"versions": {"treesurr": "0"}, "inputs": {}})
    evidence = replace(usual(), endpoint=replace(endpoint, record=record))
    return text_of(numbered(body_of(evidence)))


def separate_cohorts():
    study = study_of(trial().drop(columns="y"), outcome_data=trial(seed=1), randomized=False)
    return ts.compare(study, [ts.BoundLinear(nuisances=CHEAP), "index-linear"], **FEW)


def trials():
    data = many_trials("faithful", 14, 5600, None, np.random.default_rng(0)).data
    return ts.meta_analyze(study_of(data, covariates=[], trial="trial"), "s1")


def analysis():
    table = new_trial.with_drop_out(new_trial.whole())
    endpoint = new_trial.tree(**new_trial.RESCUE)
    return ts.analyze(endpoint, table, treatment="arm", subgroups="sex", impute="mar")


def each_arm():
    table = trial().assign(arm=lambda rows: np.where(rows.arm, rows.sex, "Placebo"))
    return ts.analyze(usual().endpoint, table, treatment="arm", control="Placebo", each_arm=True)


REPORTS = {
    "analysis": analysis,
    "analysis-each-arm": each_arm,
    "endpoint-formula": made_up.gated_linear,
    "endpoint-points": point_tables.plain,
    "endpoint-tree": made_up.gated_tree,
    "power": lambda: ts.power(usual().endpoint, outcome_effect=1, dropout=0.1),
    "comparison": lambda: usual().comparison,
    "comparison-separate-cohorts": separate_cohorts,
    "diagnostics": lambda: usual().diagnostics,
    "dossier": dossier,
    "summary": lambda: (
        Submission(usual().endpoint, usual().comparison, usual().diagnostics).summary
    ),
    "timing": lambda: ts.compare_timing(
        study_of(), {"month 1": "s2", "month 6": ["s1", "s2"]}, method="outcome-linear", **FEW
    ),
    "trials": trials,
}


@pytest.mark.parametrize("name", REPORTS)
def test_a_report_reads_as_its_snapshot(name):
    text, snapshot = f"{REPORTS[name]()}\n", SNAPSHOTS / f"{name}.txt"
    if os.environ.get("RENEW_SNAPSHOTS"):
        snapshot.write_text(text, "utf-8", newline="\n")
    assert text == snapshot.read_text("utf-8")
