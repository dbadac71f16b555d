"""The paper's measures, for a simulated trial whose true effects are known."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.datasets.simulation import Simulation

N_DRAWS = 10


def errors_against_truth(
    simulation: Simulation, scores: Floats, score: Callable[[pd.DataFrame], pd.Series]
) -> dict[str, float]:
    """The ATE error, and PEHE and CATE R² in two ways, of a rule with these trial `scores`."""
    trial, cate = simulation.trial, simulation.cate.to_numpy()
    X = np.column_stack([np.ones(len(trial)), trial[list(simulation.study.covariates)]])
    arms = [(trial["arm"] == arm).to_numpy() for arm in (0, 1)]
    control, treated = (np.linalg.lstsq(X[rows], scores[rows])[0] for rows in arms)
    # Two independent averages have independent noise, which drops out of their product.
    first, second = (
        simulation.effect_on(score, n_draws=N_DRAWS // 2, random_state=stream) - cate
        for stream in (0, 1)
    )
    pehe = {
        "t_learner": float(np.mean((X @ (treated - control) - cate) ** 2)),
        "potential": max(float(np.mean(first * second)), 0.0),
    }
    variance = cate.var() if cate.var() > 1e-12 else np.nan
    return {
        "ate_error": abs(scores[arms[1]].mean() - scores[arms[0]].mean() - simulation.ate),
        **{f"pehe_{way}": value for way, value in pehe.items()},
        **{f"cate_r2_{way}": 1 - value / variance for way, value in pehe.items()},
    }
