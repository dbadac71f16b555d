"""The checks of a submission that need its data: hashes, learning again, and a second solver."""

import math
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
from sklearn.base import clone

from treesurr import progress
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Record
from treesurr.endpoint.rule import Leaf, Lines, Part, Rule, Split, Term
from treesurr.endpoint.wording import is_from_before_verdicts
from treesurr.errors import TreesurrError, collecting, listing
from treesurr.evaluation.stability import as_read_for, learner_of
from treesurr.evaluation.validation import validate
from treesurr.learners.locking import scores_on
from treesurr.report.findings import has_code
from treesurr.report.numbers import plain
from treesurr.study.config import StudyFile, read_study_file
from treesurr.study.sources import SeparateTrial, input_names, open_study
from treesurr.study.study import Study
from treesurr.ties import Numerics
from treesurr.version import LIBRARIES
from treesurr.workflow.folder import STUDY, Check, find_file, pins

# --------------------------------------------------------------------------------------------------
# Why an endpoint that was learned again is not the locked one, in words.
# --------------------------------------------------------------------------------------------------


def explanation(locked: Endpoint, again: Endpoint, study: Study) -> str:
    """What differs, what may have caused that, and what to install."""
    return " ".join(
        [
            f"It gives the fingerprint {again.fingerprint}.",
            _in_structure(locked.rule, again.rule),
            _in_scores(locked.rule, again.rule, study),
            *_causes(locked.record, again.record),
            *_in_versions(locked.record.versions, again.record.versions),
        ]
    )


def _steps(part: Part) -> list[str]:
    """A part without its values, in the order in which a tree is printed."""
    if isinstance(part, Split):
        question = f"the split {part.variable} ≤ {plain(part.threshold)}"
        return [question, *_steps(part.yes), *_steps(part.no)]
    if isinstance(part, Lines):
        clauses = (clause for condition in part.conditions for clause in condition.clauses)
        return [f"the comparison {c.variable} {c.sign} {plain(c.threshold)}" for c in clauses]
    return ["a leaf" if isinstance(part, Leaf) else f"a term in {part.variable}"]


def _in_structure(locked: Rule, again: Rule) -> str:
    kind = "terms" if any(isinstance(part, Term) for part in locked.parts) else "splits"
    steps = ([step for part in rule.parts for step in _steps(part)] for rule in (locked, again))
    for was, found in zip_longest(*steps, fillvalue="nothing more"):
        if was != found:
            return (
                f"The {kind} differ, first where the locked rule has {was} and the new one has "
                f"{found}."
            )
    return f"The {kind} are the same."


def _in_scores(locked: Rule, again: Rule, study: Study) -> str:
    if not {each.name for each in locked.variables} <= {*study.surrogates} or (
        [gate.variable for gate in locked.gates] != [gate.variable for gate in study.gates]
    ):
        return "The locked rule reads columns that have no such role in the study."
    was, found = (scores_on(rule, study, study.cohort) for rule in (locked, again))
    gaps = np.abs(was - found)[~np.isnan(was - found)]
    if not gaps.any():
        return "Every subject of the study gets the same score."
    return (
        f"The scores differ for {np.count_nonzero(gaps):,} of {len(gaps):,} subjects, by at most "
        f"{plain(gaps.max(), 3)}; the locked scores have a standard deviation of "
        f"{plain(float(np.nanstd(was)), 3)}."
    )


def _causes(locked: Record, again: Record) -> Iterator[str]:
    if locked.inputs.get("analysis data") != again.inputs["analysis data"]:
        yield "The data are not read as they were then."
    if has_code((*locked.cautions, *again.cautions), "time-limit"):
        yield "A search stopped by its time limit depends on the machine."
    if is_from_before_verdicts(locked):
        yield (
            "The version that locked it let rounding errors break some ties, so it may need the "
            "same kind of processor."
        )


def _in_versions(recorded: dict[str, str], installed: dict[str, str]) -> Iterator[str]:
    changed = [name for name in installed if recorded.get(name, installed[name]) != installed[name]]
    if not changed:
        yield "No recorded version differs from the installed one."
        return
    pairs = (f"{name} {recorded[name]} (here {installed[name]})" for name in changed)
    yield f"It was locked with {', '.join(pairs)}."
    programs = [f"{name} {recorded[name]}" for name in ("python", "treesurr") if name in recorded]
    libraries = pins({name: recorded[name] for name in LIBRARIES if name in recorded})
    needed = f" with {listing(programs)}" if programs else ""
    yield (
        f"Verify again in a new virtual environment{needed}, "
        f"after: pip install {' '.join(libraries)}"
    )


# --------------------------------------------------------------------------------------------------
# The checks of a submission that need its data: hashes, learning again, and a second solver.
# --------------------------------------------------------------------------------------------------

# PyDL8.5 compares errors in single precision.
SOLVER_TOLERANCE = 1e-6
_NEEDING_DATA = ("Learning again", "Second solver")
_SECOND_SOLVERS = {
    "tree": {"native": "The native solver", "pydl85": "PyDL8.5"},
    "points": {"native": "The native solver", "milp": "An integer program (HiGHS)"},
}
_OLDER_SCIKIT_LEARN = tuple(f"1.{minor}." for minor in range(9))
_SET_AGAIN = ("solver", "time_limit", "max_depth", "leaf_penalty", "max_cuts")


def check_against_data(
    folder: Path, endpoint: Endpoint, places: Sequence[Path], time_limit: int
) -> Iterator[Check]:
    """Find the data in `places`, or else in the folder, and check what they allow."""
    try:
        described = read_study_file(folder / STUDY)
        names = input_names(described)
        wanted = {written: endpoint.record.inputs.get(name) for written, name in names.items()}
        found = {
            written: find_file(written, digest, places or [folder])
            for written, digest in wanted.items()
        }
        if lacking := [names[written] for written, path in found.items() if path is None]:
            present = any((folder / Path(written).name).exists() for written in names)
            if places or (present and len(lacking) == len(names)):
                raise TreesurrError(f"No file has the recorded hash of {listing(lacking)}.")
            yield Check("Data", None, f"Give {listing(lacking)} with --data.")
            yield from (Check(name, None, "It needs the data.") for name in _NEEDING_DATA)
            return
        with collecting():
            today = open_study(described, lambda written: Path(found[written] or written))
        study = _as_locked(today, endpoint.record)
    except TreesurrError as error:
        yield Check("Data", False, str(error))
        yield from (Check(name, None, "It needs the right data.") for name in _NEEDING_DATA)
        return
    yield Check("Data", True, f"The hash is as recorded for {listing(names.values())}.")
    learned, solved = _learn_again(endpoint, study), _second_solver(endpoint, study, time_limit)
    if learned.passed is False and is_from_before_verdicts(endpoint.record):
        # This processor's rounding errors may have broken a tie that the first one's left alone.
        settled = _learn_again(endpoint, today)
        learned = settled if settled.passed else learned
    yield from (learned, solved)
    if described.comparison.validation and endpoint.record.validations:
        yield _validation_trial(endpoint, today, described, places or [folder])


def _validation_trial(
    endpoint: Endpoint, study: Study, described: StudyFile, places: Sequence[Path]
) -> Check:
    """The trial that `validation` names gave the first entry after the learning study's."""
    name, entry = "Validation trial", endpoint.record.validations[0]
    hashes = entry.source.files if entry.source else {}
    found = {file: find_file(file, digest, places) for file, digest in hashes.items()}
    if lacking := [file for file, path in found.items() if path is None]:
        given = [place / file if place.is_dir() else place for place in places for file in lacking]
        if any(path.is_file() and path.name in lacking for path in given):
            return Check(name, False, f"No file has the recorded hash of {listing(lacking)}.")
        return Check(name, None, f"Give {listing(lacking)} with --data.")
    try:
        with collecting():
            trial = SeparateTrial.read(
                str(described.comparison.validation),
                described.reading,
                lambda written: found.get(Path(written).name) or Path(written),
            )
            again = validate(endpoint, trial.as_study(study), n_bootstrap=40).entry
    except TreesurrError as error:
        return Check(name, False, str(error))
    stored, fresh = ([*each.effects.model_dump().values()] for each in (entry, again))
    if again.data == entry.data and np.allclose(stored, fresh, rtol=SOLVER_TOLERANCE, atol=0):
        return Check(name, True, f"{listing(hashes)}: the recorded hash, and the same effects.")
    return Check(name, False, "Its data give other effects than the record has.")


def _as_locked(study: Study, record: Record) -> Study:
    """The study, to be learned from as by the version that wrote `record`."""
    study = as_read_for(study, record)
    if not is_from_before_verdicts(record):
        return study
    older = record.versions.get("scikit-learn", "").startswith(_OLDER_SCIKIT_LEARN)
    return study.with_numerics(Numerics(settles_ties=False, follows_scikit_learn=older))


def _learn_again(endpoint: Endpoint, study: Study) -> Check:
    name = _NEEDING_DATA[0]
    progress.report(name)
    try:
        with collecting():
            again = learner_of(endpoint).fit(study, cross_fit=False).endpoint_
    except TreesurrError as error:
        return Check(name, None, str(error))
    if again.fingerprint == endpoint.fingerprint:
        return Check(name, True, "It gives the same fingerprint.")
    return Check(name, False, explanation(endpoint, again, study))


def _second_solver(endpoint: Endpoint, study: Study, time_limit: int) -> Check:
    name, record = _NEEDING_DATA[1], endpoint.record
    if "solver" not in record.settings or not record.solver.proven_optimal:
        return Check(
            name,
            None,
            "It applies only to a point table, or to a proven bound or adjusted tree.",
        )
    solvers = _SECOND_SOLVERS[endpoint.rule.form]
    other, title = next(each for each in solvers.items() if each[0] != record.solver.solver)
    progress.report(f"{title} is solving the same problem")
    given = record.chosen | {"solver": other, "time_limit": time_limit}
    settings = {key: given[key] for key in _SET_AGAIN if key in record.settings}
    try:
        with collecting():
            learner = clone(learner_of(endpoint)).set_params(**settings)
            second = learner.fit(study, cross_fit=False).endpoint_.record.solver
    except TreesurrError as error:
        return Check(name, None, str(error))
    ours, theirs = record.solver.objective or 0.0, second.objective or 0.0
    slack = SOLVER_TOLERANCE * study.outcome_cohort.outcome.var()
    agree = math.isclose(ours, theirs, rel_tol=SOLVER_TOLERANCE, abs_tol=slack)
    if not second.proven_optimal and (agree or theirs > ours):
        return Check(
            name, None, f"{title} found no better tree, but did not finish in {time_limit} s."
        )
    detail = f"{title} reaches the objective {plain(theirs, 9)}; the record has {plain(ours, 9)}."
    return Check(name, agree, detail)
