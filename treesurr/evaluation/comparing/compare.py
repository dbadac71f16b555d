"""Comparing methods on subjects that they did not learn from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from treesurr.datasets.simulation import Simulation
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_number, collecting, pass_on
from treesurr.estimation.analysis_set import caution_on_clusters
from treesurr.evaluation.assumptions import check_assumptions
from treesurr.evaluation.comparing.forms import Profile, measurements_that_matter
from treesurr.evaluation.comparing.report import Comparison
from treesurr.evaluation.comparing.sizes import Resized, resized
from treesurr.evaluation.comparing.standings import Standings
from treesurr.evaluation.comparing.truth import errors_against_truth
from treesurr.evaluation.effects import replicate
from treesurr.evaluation.held_out import HeldOut, score_held_out
from treesurr.evaluation.meta.analysis import associations
from treesurr.findings.finding import Finding, has_code
from treesurr.learners.base import Learner, as_seed
from treesurr.learners.bound import BoundTree
from treesurr.learners.competing import competing_findings
from treesurr.learners.index import SurrogateIndex
from treesurr.learners.methods import in_the_manner_of, usual_methods
from treesurr.parallel import single_threaded
from treesurr.study.study import Study, check_study


def compare(
    study: Study | Simulation,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    n_folds: int = 5,
    holdout: float | None = None,
    validation: Any = None,
    sizes: bool = False,
    n_bootstrap: int = 1000,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """Compare methods on held-out subjects, who are used to fit neither rules nor nuisance models.

    Parameters
    ----------
    study : Study, or the result of `simulate`
        A simulation is judged on its own trial, and against its true effects.
    methods : list of names or learners, or a dict of them by name, optional
        By default all: the trees, the point table, the formulas and the paper's baselines. The
        first tree, point table and formula in the list are compared in the first table printed.
    n_folds : int
        The folds of cross-fitting, the default design.
    holdout : float, optional
        Judge on one stratified hold-out of this share instead; the paper's is 0.3.
    validation : DataFrame, optional
        Judge on a separate randomized trial with the study's columns instead.
    sizes : bool
        Also learn the tree and the point table at other sizes in each fold, for `plot_sizes`.
    n_bootstrap : int
        Bootstrap resamples for the 95% confidence intervals.
    random_state : int
    n_jobs : int, optional
        Processes for the folds; −1 is all cores. The results do not depend on it.
    """
    simulation = study if isinstance(study, Simulation) else None
    if isinstance(study, Simulation):
        if validation is not None:
            raise TreesurrError("A simulation is judged on its own trial. Pass its .study instead.")
        validation, study = study.trial, study.study
    check_study(study)
    check_number("n_bootstrap", n_bootstrap, 40, 10**6, whole=True)
    seed = as_seed(random_state)
    learners = by_name(usual_methods(study) if methods is None else methods, seed)
    series = resized(learners) if sizes else []
    every = learners | {name: each for one in series for name, each in one.learners.items()}
    with collecting() as cautions, single_threaded():
        with collecting() as on_reading:
            trial = None if validation is None else study.on_trial(validation)
        pass_on(*(each.within("Validation trial") for each in on_reading))
        scored = score_held_out(
            study, every, n_folds=n_folds, holdout=holdout, trial=trial, seed=seed, n_jobs=n_jobs
        )
        held = scored.of(list(learners))
        standings = Standings(held, replicate(held, n_bootstrap, seed))
        if held.cohort.clustered:
            caution_on_clusters(standings.replicates.df, "The study")
        assumptions = check_assumptions(study, trial, seed)
        pass_on(*_cautions(held, standings), *assumptions.cautions, *competing_findings(study))
        matter = measurements_that_matter(study, seed)
        by_size = _by_size(series, scored, matter, n_bootstrap, seed)
        truth = {} if simulation is None else _against_truth(simulation, held)
        across_trials = associations(held) if study.trial else {}
    pass_on(*cautions)
    scale = study.survival.scale if study.survival else None
    outcome = study.column(study.outcome)
    return Comparison(
        standings,
        assumptions,
        outcome,
        truth,
        tuple(cautions),
        across_trials,
        scale,
        matter,
        by_size,
        competing=bool(study.survival and study.survival.outcome.competing),
    )


def by_name(methods: Sequence[Any] | Mapping[str, Any], seed: int) -> dict[str, Any]:
    """The learners for names or learners, each under the name that it is shown by."""
    given = [methods] if isinstance(methods, str) else methods
    if not isinstance(given, Mapping | Sequence) or not given:
        raise TreesurrError("methods must be a list of one or more names or learners.")
    named = given.items() if isinstance(given, Mapping) else [(None, method) for method in given]
    learners: dict[str, Any] = {}
    for name, method in named:
        if isinstance(method, str):
            method = in_the_manner_of(BoundTree(random_state=seed), method)
        if not isinstance(method, Learner | SurrogateIndex):
            raise TreesurrError(
                f"A method is a name or a learner such as BoundTree(); got {method!r}."
            )
        if (name := str(name or method.method)) in learners:
            raise TreesurrError(f'Two methods are called "{name}". Name them: {{"name": learner}}.')
        learners[name] = method
    return learners


def _cautions(held: HeldOut, standings: Standings) -> list[Finding]:
    """Notes on the field of methods. What stands against one of them is for its diagnostics."""
    cautions = []
    if wrong := [entry.method for entry in standings.wrong_way() if entry.rival]:
        cautions.append(
            Finding.of("methods-wrong-way", methods=wrong, outcome=standings.outcome_effect)
        )
    endpoints = {
        name: [fit for fit in fits if isinstance(fit, Endpoint)] for name, fits in held.fits.items()
    }
    flat = [
        name
        for name, fits in endpoints.items()
        if any(not fit.rule.variables for fit in fits) and not standings.entries[name].reference
    ]
    if flat:
        gates = bool(endpoints[flat[0]][0].rule.gates)
        cautions.append(Finding.of("methods-constant", methods=flat, gates=gates))
    hurried = [
        name
        for name, fits in endpoints.items()
        if any(has_code(fit.record.cautions, "time-limit") for fit in fits)
    ]
    if hurried:
        cautions.append(Finding.of("methods-time-limit", methods=hurried))
    return cautions


def _by_size(
    series: list[Resized], scored: HeldOut, matter: tuple[str, ...], n_bootstrap: int, seed: int
) -> dict[str, tuple[Profile, ...]]:
    """They are estimated apart from the methods, so asking for them changes no other figure."""
    if not series:
        return {}
    held = scored.of([name for one in series for name in (one.method, *one.learners)])
    standings = Standings(held, replicate(held, n_bootstrap, seed))
    return {one.method: one.profiles(standings, matter) for one in series}


def _against_truth(simulation: Simulation, held: HeldOut) -> dict[str, dict[str, float]]:
    return {
        name: errors_against_truth(
            simulation,
            held.cohort,
            np.asarray(scores),
            fit.score if isinstance(fit, Endpoint) else fit.predict,
        )
        for (name, (fit,)), scores in zip(held.fits.items(), held.scores.T, strict=True)
    }
