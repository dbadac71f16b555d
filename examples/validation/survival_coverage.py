"""Measure how often `ci` and `outcome_ci` cover the truth in the simulator's survival scenario.

    python examples/validation/survival_coverage.py [--replications 400] [--only REGEX] [--jobs 1]

For `ci`, one adjusted tree is learned from 10,000 subjects and applied to new trials. `outcome_ci`
does not depend on the rule, so each replication draws a new model and study of 10,000, and learns
only a quick one. Trials are censored like the study, by arm and by x1.
"""

from functools import partial
from typing import Any

from replications import arguments, replicated

import treesurr as ts

N_STUDY, N_TRIAL = 10_000, 1000
ANALYSES = {"given x1": {"covariates": "x1"}, "given the arm alone": {}}


def row(name: str, effect: float, ci: tuple[float, float], truth: float) -> dict[str, Any]:
    """One interval beside its truth."""
    return {
        "name": name,
        "truth": truth,
        "error": effect - truth,
        "covered": ci[0] <= truth <= ci[1],
    }


def on_score(world: Any, endpoint: ts.Endpoint, truth: float, seed: int) -> list[dict[str, Any]]:
    """A new trial of the study's drug, analyzed with and without the covariate."""
    trial, rows = world.new_trial(n=N_TRIAL, random_state=seed).trial, []
    for name, options in ANALYSES.items():
        found = ts.analyze(endpoint, trial, treatment="arm", **options)
        rows.append(row(f"ci, {name}", found.effect, found.ci, truth))
    return rows


def on_outcome(seed: int) -> list[dict[str, Any]]:
    """A new study, and trials of its drug and of one that moves the decoy alone."""
    world = ts.simulate("survival", n=N_STUDY, n_trial=N_TRIAL, random_state=seed)
    endpoint, rows = ts.OutcomeLinear().fit(world.study).endpoint_, []
    decoy = world.new_trial("decoy", n=N_TRIAL, random_state=seed)
    for name, each in (("the same drug", world), ("the decoy alone", decoy)):
        found = ts.analyze(endpoint, each.trial, treatment="arm", study=world.study)
        rows.append(row(f"outcome_ci, {name}", found.outcome_effect, found.outcome_ci, each.ate))
    return rows


def for_score() -> Any:
    """The replication for `ci`, with its tree learned and the true effect on that tree's score."""
    world = ts.simulate("survival", n=N_STUDY, n_trial=500_000)
    endpoint = ts.AdjustedTree().fit(world.study).endpoint_
    control, treated = (endpoint.score(table) for table in world.potential_outcomes)
    return partial(on_score, world, endpoint, (treated - control).mean())


if __name__ == "__main__":
    given = arguments(__doc__, replications=400)
    for interval, make in (("score", for_score), ("outcome", lambda: on_outcome)):
        if given.only.search(interval):
            for name, rows in replicated(f"survival {interval}", make(), given).groupby("name"):
                print(
                    f"{name}: effect {rows.truth.mean():.4f}, "
                    f"bias {rows.error.mean():+.4f} ± {rows.error.sem():.4f}, "
                    f"covers {rows.covered.mean():.1%} ± {100 * rows.covered.sem():.1f}",
                    flush=True,
                )
