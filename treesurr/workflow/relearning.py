"""The checks of a submission that need its data: hashes, learning again, and a second solver."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from sklearn.base import clone

from treesurr import progress
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, collecting, listing
from treesurr.evaluation.refits import learner_of
from treesurr.figures import plain
from treesurr.files import sha256_of
from treesurr.findings.finding import has_code
from treesurr.study.file.loading import input_names, open_study
from treesurr.study.file.schema import read_study_file
from treesurr.study.study import Study
from treesurr.workflow.checks import Check
from treesurr.workflow.manifest import STUDY

# PyDL8.5 compares errors in single precision.
SOLVER_TOLERANCE = 1e-6
_NEEDING_DATA = ("Learning again", "Second solver")
_SECOND_SOLVERS = {
    "tree": {"native": "The native solver", "pydl85": "PyDL8.5"},
    "points": {"native": "The native solver", "milp": "An integer program (HiGHS)"},
}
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
            written: _find(written, digest, places or [folder])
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
            study = open_study(described, lambda written: Path(found[written] or written))
    except TreesurrError as error:
        yield Check("Data", False, str(error))
        yield from (Check(name, None, "It needs the right data.") for name in _NEEDING_DATA)
        return
    yield Check("Data", True, f"The hash is as recorded for {listing(names.values())}.")
    yield _learn_again(endpoint, study)
    yield _second_solver(endpoint, study, time_limit)


def _find(written: str, digest: str | None, places: Sequence[Path]) -> Path | None:
    """The file with this hash: any that was named, or the one of its name in a named folder."""
    for place in places:
        paths = [place / Path(written).name, place / written] if place.is_dir() else [place]
        for path in paths:
            if path.is_file() and sha256_of(path) == digest:
                return path
    return None


def _learn_again(endpoint: Endpoint, study: Study) -> Check:
    name, record = _NEEDING_DATA[0], endpoint.record
    progress.report(name)
    try:
        with collecting():
            again = learner_of(endpoint).fit(study).endpoint_
    except TreesurrError as error:
        return Check(name, None, str(error))
    if again.fingerprint == endpoint.fingerprint:
        return Check(name, True, "It gives the same fingerprint.")
    detail = f"It gives the fingerprint {again.fingerprint}."
    if has_code((*record.cautions, *again.record.cautions), "time-limit"):
        detail += " A search stopped by its time limit depends on the machine."
    if any("forest" in str(facts) for facts in record.nuisances.values()):
        detail += " A forest can break ties otherwise on another kind of processor."
    changed = [f"{k} {v}" for k, v in record.versions.items() if again.record.versions.get(k) != v]
    if changed:
        detail += f" The endpoint was learned with other versions; try {listing(changed)}."
    return Check(name, False, detail)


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
            second = learner.fit(study).endpoint_.record.solver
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
