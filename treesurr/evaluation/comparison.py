"""Comparing methods on subjects that they did not learn from."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from treesurr.arrays import Floats
from treesurr.datasets.simulation import Simulation
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_number, collecting, listing, pass_on
from treesurr.estimation.estimator import caution_on_clusters
from treesurr.evaluation.assumptions import check_assumptions
from treesurr.evaluation.comparison_result import Compared, Comparison
from treesurr.evaluation.cross_fit import HeldOut, can_share_folds, replicate, score_held_out
from treesurr.evaluation.meta_analysis import associations
from treesurr.evaluation.named_rules import named_rules, with_rules, written_lines
from treesurr.evaluation.ranking import Profile, Standings, measurements_that_matter, profile_of
from treesurr.learners.base import Learner, as_seed, competing_findings, recorded_settings
from treesurr.learners.baselines import SurrogateIndex
from treesurr.learners.bound import BoundTree
from treesurr.learners.methods import in_the_manner_of, usual_methods
from treesurr.learners.point_table import PointTable
from treesurr.learners.tuning import grid
from treesurr.nuisance.models import as_nuisances
from treesurr.parallel import single_threaded
from treesurr.report.findings import Finding, has_code
from treesurr.study.cohort import Cohort
from treesurr.study.sources import SeparateTrial
from treesurr.study.study import Study, check_study

# --------------------------------------------------------------------------------------------------
# The paper's measures, for a simulated trial whose true effects are known.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# What each further leaf or cut buys: a tree and a point table at several sizes.
# --------------------------------------------------------------------------------------------------

LEAVES, CUTS = (2, 3, 4, 6, 8), (2, 4, 8, 16, 24)


@dataclass(frozen=True)
class Resized:
    """A learner at other sizes, each under a name that no compared method has."""

    method: str
    learners: dict[str, Any]

    def profiles(self, standings: Standings, matter: tuple[str, ...]) -> tuple[Profile, ...]:
        """One for each size that was reached, the method as it was compared among them."""
        found = [profile_of(standings, name, matter) for name in (*self.learners, self.method)]
        by_size = {each.entry.size or 0: each for each in found}
        return tuple(by_size[size] for size in sorted(by_size))


def resized(learners: Mapping[str, Any]) -> list[Resized]:
    """The first adjusted or bound tree, and the first point table.

    Other trees are too slow to learn again, or have no limit on their leaves.
    """
    found, mark = [], "+" * max(map(len, learners))
    for kind, settings_for in ((BoundTree, _tree_settings), (PointTable, _table_settings)):
        for name in [name for name, each in learners.items() if isinstance(each, kind)][:1]:
            learner, own = learners[name], learners[name].get_params(deep=False)
            others = {
                f"{name}{mark}{number}": clone(learner).set_params(**settings)
                for number, settings in enumerate(settings_for(learner))
                if any(repr(own[key]) != repr(value) for key, value in settings.items())
            }
            found.append(Resized(name, others))
    return found


def _tree_settings(tree: BoundTree) -> Iterator[dict[str, Any]]:
    """Depth 3 is slow with many surrogates, so it is tried only if the learner allows it."""
    deepest = 3 if grid("max_depth", tree.max_depth, [3], rising=True)[-1] >= 3 else 2
    for leaves in LEAVES:
        depth = min(leaves - 1, deepest)
        if leaves == 2**depth:
            yield {"max_depth": depth, "max_leaves": None, "leaf_penalty": 0.0}
        elif leaves < 2**depth and tree.solver != "pydl85":  # which takes no limit on leaves
            yield {"max_depth": depth, "max_leaves": leaves, "leaf_penalty": 0.0}


def _table_settings(_: PointTable) -> Iterator[dict[str, Any]]:
    return ({"max_cuts": cuts, "solver": "native"} for cuts in CUTS)


# --------------------------------------------------------------------------------------------------
# Comparing methods on subjects that they did not learn from.
# --------------------------------------------------------------------------------------------------


def compare(
    study: Study | Simulation,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    rules: Mapping[str, Any] | None = None,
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
    rules : dict, optional
        Rules to judge beside the first method, by name: texts in the rule language, or endpoints.
        They may read columns that are not among the surrogates.
    n_folds : int
        The folds of cross-fitting, the default design.
    holdout : float, optional
        Judge on one stratified hold-out of this share instead; the paper's is 0.3.
    validation : DataFrame or Study, optional
        Judge on a separate randomized trial with the study's columns instead. A Study brings its
        own arms, strata and clusters. To test a locked endpoint there, use `validate`.
    sizes : bool
        Also learn the tree and the point table at other sizes in each fold, for `plot_sizes`.
    n_bootstrap : int
        Bootstrap resamples for the 95% confidence intervals.
    random_state : int
    n_jobs : int, optional
        Processes for the folds; −1 is all cores. The results do not depend on it.
    """
    design: dict[str, Any] = {"n_folds": n_folds, "holdout": holdout, "validation": validation}
    rest: dict[str, Any] = {"sizes": sizes, "n_bootstrap": n_bootstrap, "n_jobs": n_jobs}
    return compare_beside({}, study, methods, rules, random_state, **design, **rest)[0]


def compare_beside(
    guests: Mapping[str, Any],
    study: Study | Simulation,
    methods: Sequence[Any] | Mapping[str, Any] | None,
    rules: Mapping[str, Any] | None,
    random_state: int | None,
    *,
    n_folds: int,
    holdout: float | None,
    validation: Any,
    sizes: bool = False,
    n_bootstrap: int,
    n_jobs: int | None,
) -> tuple[Comparison, HeldOut | None]:
    """`compare`, and the scores of `guests`: learners that only share its folds' nuisance models.

    There are none if the guests would have had other models in a cross-fit of their own.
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
            separate = None if validation is None else SeparateTrial.of(validation)
            trial = separate.as_study(study) if separate else None
        pass_on(*(each.within("Validation trial") for each in on_reading))
        named = named_rules(study, rules, like=next(iter(learners.values())), seed=seed)
        if taken := named.keys() & every.keys():
            raise TreesurrError(f'"{min(taken)}" names both a method and a rule. Rename the rule.')
        # These share the methods' nuisance models in each fold.
        alongside = {name: rule.learner for name, rule in named.items() if not rule.further}
        how: dict[str, Any] = {"n_folds": n_folds, "holdout": holdout, "n_jobs": n_jobs}
        hosts = every | alongside
        guests = guests if guests and can_share_folds(study, hosts, guests, seed) else {}
        scored = score_held_out(study, {**hosts, **guests}, trial=trial, seed=seed, **how)
        held = scored.of([*learners, *alongside])
        held = with_rules(
            held,
            named,
            trial=(trial, separate.table) if trial and separate else None,
            seed=seed,
            **how,
        )
        standings = Standings(held, replicate(held, n_bootstrap, seed))
        if held.cohort.clustered:
            caution_on_clusters(standings.replicates.df, "The study")
        assumptions = check_assumptions(study, trial, seed)
        pass_on(*_cautions(held, standings), *assumptions.cautions, *competing_findings(study))
        matter = measurements_that_matter(study, learners.values(), seed)
        by_size = _by_size(series, scored, matter, n_bootstrap, seed)
        truth = {} if simulation is None else _against_truth(simulation, scored.of([*learners]))
        across_trials = associations(held) if study.trial else {}
    pass_on(*cautions)
    scale = study.survival.scale if study.survival else None
    outcome = study.column(study.outcome)
    comparison = Comparison(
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
        origin=Compared(_identity(study), {name: _recipe(each) for name, each in learners.items()}),
        written={name: written_lines(str(rule.learner.rule)) for name, rule in named.items()},
    )
    return comparison, scored.of([*guests]) if guests else None


def name_in(comparison: Comparison, learner: Learner, study: Study) -> str:
    """The name under which this learner was compared on this study, or else a refusal."""
    if not isinstance(comparison, Comparison):
        raise TreesurrError(f"comparison must be a result of compare; got {comparison!r:.80}.")
    remedy = "Compare this learner on this study, or leave comparison out."
    if comparison.origin.study != _identity(study):
        raise TreesurrError(f"The comparison is of another study, or other roles. {remedy}")
    own, compared = _recipe(learner), comparison.origin.learners
    differences = {
        name: [key for key in own if own[key] != recipe[key]]
        for name, recipe in compared.items()
        if recipe["method"] == learner.method
    }
    if not differences:
        raise TreesurrError(
            f'The comparison does not include the endpoint\'s method, "{learner.method}". {remedy}'
        )
    name = min(differences, key=lambda name: (len(differences[name]), name != learner.method))
    if keys := differences[name]:
        raise TreesurrError(
            f'The comparison\'s "{name}" differs from the endpoint in {listing(keys)}, '
            f"so its results are those of another rule. {remedy}"
        )
    return name


def _identity(study: Study) -> tuple[object, ...]:
    return study.digest, study.randomized, study.surrogates


def _recipe(learner: Any) -> dict[str, Any]:
    """A learner's method and settings. Another seed is the same method."""
    settings = recorded_settings(learner)
    settings.pop("random_state", None)
    if "nuisances" in settings:
        settings["nuisances"] = recorded_settings(as_nuisances(learner.nuisances))
    return settings | {"method": learner.method}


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
        if any(not fit.rule.variables for fit in fits) and standings.entries[name].candidate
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
