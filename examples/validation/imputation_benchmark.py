"""Time fifty imputations of 2,000 subjects against R's mice, in processor seconds.

    python examples/validation/imputation_benchmark.py

Both impute within each arm from the same columns, score each table and pool. Only treesurr also
finds the tipping point and the complete-case estimate. Neither's start-up is counted.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from imputation_coverage import draw, locked, with_gaps

import treesurr as ts

MICE = """
suppressMessages(library(mice)); trial <- read.csv("trial.csv")
seconds <- system.time({
    arms <- lapply(split(trial[-1], trial$arm), function(arm) {
        sapply(complete(mice(arm, m = 50, printFlag = FALSE), "all"), function(table) {
            score <- table$marker + table$grade
            c(mean(score), var(score) / nrow(table))
        })
    })
    pool.scalar((arms$`1` - arms$`0`)[1, ], (arms$`1` + arms$`0`)[2, ])
})
cat(seconds[["user.self"]] + seconds[["sys.self"]])
"""

if __name__ == "__main__":
    rng, endpoint = np.random.default_rng(0), locked(gate=False)["formula"]
    trial = with_gaps(draw(2000, 1, rng), rng)[["arm", "baseline", "week4", "marker", "grade"]]
    options = {"treatment": "arm", "impute": "mar", "auxiliary": ["baseline", "week4"]}
    ts.analyze(endpoint, trial, **options, n_imputations=2)
    start = time.process_time()
    ts.analyze(endpoint, trial, **options, n_imputations=50)
    ours = time.process_time() - start
    with tempfile.TemporaryDirectory() as folder:
        trial.to_csv(Path(folder, "trial.csv"), index=False)
        theirs = float(subprocess.check_output(["Rscript", "--vanilla", "-e", MICE], cwd=folder))
    print(f"treesurr {ours:.2f} s, mice {theirs:.2f} s: {ours / theirs:.2f} times as long")
