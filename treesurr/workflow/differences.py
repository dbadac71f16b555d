"""Why an endpoint that was learned again is not the locked one, in words."""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.parts import Leaf, Part, Split, Term
from treesurr.endpoint.record import Record
from treesurr.endpoint.record_text import is_from_before_verdicts
from treesurr.endpoint.rule import Rule
from treesurr.errors import listing
from treesurr.figures import plain
from treesurr.findings.finding import has_code
from treesurr.learners.locking import scores_on
from treesurr.study.study import Study
from treesurr.version import LIBRARIES
from treesurr.workflow.requirements import pins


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
    yield (
        f"Verify again in a new virtual environment{' with ' * bool(programs)}{listing(programs)}, "
        f"after: pip install {' '.join(libraries)}"
    )
