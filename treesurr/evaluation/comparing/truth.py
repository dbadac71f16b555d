"""The paper's measures, for a simulated trial whose true effects are known."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.datasets.simulation import Simulation
from treesurr.study.cohort import Cohort

N_DRAWS = 10


def errors_against_truth(
    simulation: Simulation,
    judged: Cohort,
    scores: Floats,
    score: Callable[[pd.DataFrame], pd.Series],
) -> dict[str, float]:
    """The ATE error, and PEHE and CATE R² in two ways, of a rule with the `judged` `scores`."""
    trial, cate = simulation.trial, simulation.cate.to_numpy()
    X = np.column_stack([np.ones(len(trial)), trial[list(simulation.study.covariates)]])
    arms, root = [judged.treatment == arm for arm in (0, 1)], np.sqrt(judged.weight)
    design = root[:, None] * np.column_stack([np.ones(len(judged)), judged.covariates])
    control, treated = (np.linalg.lstsq(design[rows], (root * scores)[rows])[0] for rows in arms)
    means = [np.average(scores[rows], weights=root[rows] ** 2) for rows in arms]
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
        "ate_error": abs(means[1] - means[0] - simulation.ate),
        **{f"pehe_{way}": value for way, value in pehe.items()},
        **{f"cate_r2_{way}": 1 - value / variance for way, value in pehe.items()},
    }
