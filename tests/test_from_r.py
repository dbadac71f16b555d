"""The manual's page for R, and then R's awkward values, in one real R session."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.optional import need_r_package
from tests.test_manual import DOCS, blocks

# Each fact is an R expression, which must be TRUE.
FACTS = {
    "lm agrees": "all.equal(results$effect, coef(lm(score ~ arm + x1, trial))[['arm']])",
    "a table may stay in Python": "all.equal(again$effect, results$effect)",
    "the page has a row for each arm": "nrow(arms) == 2",
    "a named vector gives labels": "identical(study$labels$y, 'Outcome at two years')",
    "an integer NA is missing": "same(whole, as.numeric)",
    "a logical NA": "identical(subjects(transform(d, arm = gap(arm == 1))), nrow(d) - 9L)",
    "a logical NA is not scored": "identical(which(is.na(scores(flagged, flags))), 1:9)",
    "a column's label is kept": "identical(roles(titled)$labels$med1, 'Marker')",
    "one code is a list": "is.na(b$float(table_at('codes.csv', missing = -99)))",
    "settings by column": "grepl('0.25', ts$export(limited, 'rule'))",
    "a nested whole number": "!refused(ts$simulate('d', n = 100, n_trial = 50, random_state = 3))",
    "a fraction is no count": "refused(ts$AdjustedTree(max_depth = 2.5)$fit(study))",
    "labels need names": "refused(roles(d, labels = c('a', 'b')))",
    "NA is no setting": "refused(roles(d, randomized = NA))",
    "an integer NA, converted earlier": "same(whole, reticulate::r_to_py, whole_table = TRUE)",
}
HELPERS = """
b <- reticulate::import_builtins()
d <- as.data.frame(trial)
gap <- function(x) replace(x, 1:9, NA)
refused <- function(x) grepl("TreesurrError", tryCatch({x; ""}, error = conditionMessage))
roles <- function(x, ...) ts$Study(x, treatment = "arm", outcome = "y", surrogates = "med1", ...)
effect <- function(x, ...) ts$analyze(endpoint, x, treatment = "arm", ...)$to_dict()
subjects <- function(x) sum(sapply(effect(x)$arms, function(arm) arm$subjects))
scores <- function(e, x) unlist(b$list(e$score(x)))
whole <- transform(d, med1 = gap(as.integer(round(med1))), x1 = gap(as.integer(round(9 * x1))))
same <- function(x, change, whole_table = FALSE) {
  y <- if (whole_table) change(x) else transform(x, med1 = change(med1), x1 = change(x1))
  identical(effect(x, covariates = "x1")$effect, effect(y, covariates = "x1")$effect)
}
flags <- transform(d, med1 = gap(med1 > 0))
flagged <- ts$OutcomeLinear()$fit(roles(flags, randomized = TRUE), cross_fit = FALSE)$endpoint_
titled <- d
attr(titled$med1, "label") <- "Marker"
writeLines(c("a,b", "-99,1", "2,3"), "codes.csv")
table_at <- function(...) {
  table <- reticulate::import("treesurr", convert = FALSE)$read_table(...)
  table$a$tolist()[0]
}
limited <- ts$AdjustedTree(
  max_depth = c(1, 2), cutoffs = list(med1 = list(only = 0.25)), monotone = c(med1 = 1),
  nuisances = quick, sampler = "linear", random_state = 7
)$fit(roles(d, randomized = TRUE), cross_fit = FALSE)$endpoint_
message("before")
invisible(roles(reticulate::r_to_py(flags)))
"""


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    for package in ("reticulate", "haven"):
        need_r_package(package)
    folder, world = tmp_path_factory.mktemp("r"), ts.simulate("d", n=400, n_trial=300)
    world.data.to_csv(folder / "past.csv", index=False)
    world.trial.to_csv(folder / "trial.csv", index=False)
    page = [block.text for block in blocks(DOCS / "topics/r.md") if block.mark != "not run"]
    facts = [f'cat("{name}:", isTRUE(try({code})), "\\n")' for name, code in FACTS.items()]
    (folder / "page.R").write_text("\n".join([*page, HELPERS, *facts]), "utf-8")
    paths = {"RETICULATE_PYTHON": sys.executable, "PYTHONPATH": str(Path(ts.__file__).parents[1])}
    done = subprocess.run(
        [shutil.which("Rscript"), "page.R"],
        cwd=folder,
        env=os.environ | paths,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return folder, done


def test_r_gets_what_it_meant(session):
    _, done = session
    assert not [name for name in FACTS if f"{name}: TRUE" not in done.stdout], done.stderr
    assert "RuntimeWarning" not in done.stderr
    straight, converted = done.stderr.split("before\n")
    assert "as.numeric()" in converted and "as.numeric()" not in straight


def test_the_page_learns_the_endpoint_that_python_learns(session):
    folder, _ = session
    roles = {"surrogates": ["med1", "med2"], "covariates": ["x1", "x2"]}
    study = ts.Study(ts.read_table(folder / "past.csv"), treatment="arm", outcome="y", **roles)
    quick = ts.Nuisances(
        outcome_model="linear", propensity_model="linear", surrogate_score_model="linear"
    )
    learner = ts.AdjustedTree(max_depth=2, nuisances=quick, sampler="linear")
    ours = learner.fit(study, cross_fit=False).endpoint_
    assert (
        ours.variables and ts.load_endpoint(folder / "from-r.json").fingerprint == ours.fingerprint
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_rs_missing_values_are_known_in_a_table_that_was_converted_earlier():
    table = ts.simulate("d", n=200).data[["arm", "y", "med1", "x1"]].round().astype({"med1": "i4"})
    blank = table.astype({"med1": float})
    blank.loc[:4, "med1"], blank.loc[5:9, ["x1", "y"]] = np.nan, np.nan
    table.loc[:4, "med1"] = -(2**31)
    table.loc[5:9, ["x1", "y"]] = np.array([0x7FF00000000007A2]).view(float)[0]
    before = table.copy()
    roles = {"treatment": "arm", "outcome": "y", "surrogates": "med1", "covariates": "x1"}
    assert ts.Study(table, **roles).digest == ts.Study(blank, **roles).digest
    pd.testing.assert_frame_equal(table, before)
    with pytest.raises(ts.TreesurrError, match="labels"):
        ts.Study(table, **roles, labels=["Marker"])
