import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import treesurr as ts

EXAMPLES = Path(__file__).parents[1] / "examples" / "validation"


def test_the_ihdp_study_file_and_protocol_run_on_a_made_up_table(tmp_path, monkeypatch, capsys):
    rng, n = np.random.default_rng(0), 200
    early = [
        f"{what}_{when}" for what in ("Infant_weight", "BMI") for when in ("40w", "4m", "8m", "18m")
    ]
    early += ["Bayley_MDI_12m", "Bayley_MDI_24m", "Injuries_Y1", "Injuries_Y2"]
    baseline = ["Birth_weight_gm_baseline", "Marital_status_birth_baseline"]
    baseline += ["BLACK", "HISPANIC", "Maternal_race"]
    table = pd.DataFrame(rng.normal(size=(n, len(early))).round(2), columns=early)
    table[[*baseline, "Treatment_group"]] = rng.integers(0, 2, (n, 6))
    table["Bayley_MDI_24m"] += table.Treatment_group
    table = table.assign(IHDP_Number=range(n), Stanford_binet_IQ_36m=90 + 6 * table.Bayley_MDI_24m)
    table.loc[:4, "BLACK"] = np.nan
    table.to_csv(tmp_path / "ihdp.csv", index=False)
    study_file = shutil.copy(EXAMPLES / "ihdp.toml", tmp_path)
    study = ts.load_study(study_file)
    assert (set(study.surrogates), set(study.covariates)) == (set(early), set(baseline))

    monkeypatch.syspath_prepend(EXAMPLES)
    import paper_trials

    quick = {name: paper_trials.METHODS[name] for name in ("single-linear", "bound-tree")}
    monkeypatch.setattr(paper_trials, "METHODS", quick)
    paper_trials.run_trial(study_file, 1, 1, tmp_path)
    assert "195 complete cases" in capsys.readouterr().out
    result = pd.read_csv(next(tmp_path.glob("ihdp-*/0.csv")), index_col="method")
    assert abs(result.missed["single-linear"]) < 0.01


def test_the_simulation_of_the_data_checks_runs_and_finds_plain_faults():
    example, rng = runpy.run_path(str(EXAMPLES / "data_check_alarms.py")), np.random.default_rng(0)
    assert example["imbalance"](rng, 400, (0.2, 0.8))
    assert not example["imbalance"](rng, 400, (0.5, 0.5))
    assert example["repeated"](rng, 100, 2, 0, numbered=True)
    assert not example["coded"](rng, 50)
    assert example["dominated"](rng, "normal, mean 5 and sd 1", 100, 1000)


def test_the_generated_pages_of_the_manual_are_up_to_date():
    pages = runpy.run_path(str(EXAMPLES.parents[1] / "docs" / "generated.py"))["pages"]()
    stale = [page.name for page, text in pages.items() if page.read_text("utf-8") != text]
    assert not stale, "Run  python docs/generated.py"
