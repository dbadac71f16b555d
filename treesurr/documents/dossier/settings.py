"""A learner's recorded settings, under names that a reader of the dossier can understand."""

from collections.abc import Iterator, Mapping
from typing import Any

from treesurr.documents.dossier.model import Block, Cell, Table
from treesurr.endpoint.record import Record
from treesurr.endpoint.record_text import WEIGHTINGS
from treesurr.evaluation.meta import relation
from treesurr.figures import plain
from treesurr.study.study import Study

LABELS = {
    "max_depth": "Maximum depth of the tree",
    "max_leaves": "Maximum number of leaves",
    "max_cuts": "Maximum number of cut points",
    "max_points": "Maximum points for one item",
    "max_terms": "Maximum number of terms",
    "min_samples_leaf": "Minimum subjects in a leaf or band",
    "min_samples_split": "Minimum subjects in a node that is split",
    "leaf_penalty": "Penalty for each leaf",
    "item_penalty": "Penalty for each item",
    "ccp_alpha": "Cost-complexity pruning penalty",
    "alpha": "Lasso penalty",
    "anchor": "Shrinkage of the scores toward the outcome model",
    "monotone": "Required direction of the score",
    "guard": "Decoys guarded against",
    "decoys": "Surrogates left out as decoys",
    "surrogate": "Surrogate selected",
    "form": "Form of the rule",
    "n_thresholds": "Candidate quantiles for each surrogate",
    "cutoffs": "Further candidate thresholds",
    "thresholds": "Candidate thresholds",
    "weighting": "Weights of bound regression",
    "label": "Response of the regression",
    "loss": "Loss function",
    "moderators": "Covariates on which the effect is matched",
    "n_draws": "Draws of the surrogates for each subject and arm",
    "sampler": "Model from which surrogates are drawn",
    "preset": "Choice of the nuisance models",
    "outcome_model": "Outcome model",
    "propensity_model": "Propensity score model",
    "surrogate_score_model": "Surrogate score model",
    "clip": "Bounds on the propensity score",
    "solver": "Solver",
    "time_limit": "Time limit of the search (seconds)",
}
_CODES = {
    "cv": "chosen by cross-validation",
    "auto": "by cross-validation, except as named below",
    "paper": "as in the paper",
    "native": "treesurr's exact search",
    "pydl85": "DL8.5",
    "cart": "greedy search (CART)",
    "milp": "mixed-integer linear programming",
    "model": "the outcome model's prediction",
    "outcome": "the observed outcome",
    "squared": "squared error",
    "absolute": "absolute error",
    **WEIGHTINGS,
}
_NAMES_COLUMNS = ("decoys", "surrogate", "moderators")
# The dossier gives these elsewhere.
_ELSEWHERE = ("random_state", relation.KEY)


def settings(record: Record, study: Study) -> list[Block]:
    """Tables of the settings that were in force, and of those that the data determined."""
    chosen = {name: v for name, v in record.chosen.items() if v != record.settings.get(name)}
    tables = {
        "Settings, as specified or by default.": tuple(_rows(record.settings, study)),
        "Settings determined from the data.": tuple(_rows(chosen, study)),
    }
    return [Table(caption, (), rows, (2, 3), "ll") for caption, rows in tables.items() if rows]


def solver_name(code: str) -> str:
    """A solver in words."""
    return _CODES.get(code, code)


def _rows(values: Mapping[str, Any], study: Study) -> Iterator[tuple[str, Cell]]:
    order = {name: place for place, name in enumerate(LABELS)}
    for name in sorted(values, key=lambda name: order.get(name, len(order))):
        if (value := values[name]) is None or name in _ELSEWHERE:
            continue
        if name == "nuisances":
            yield from _rows(value if isinstance(value, Mapping) else {"preset": value}, study)
        else:
            yield LABELS.get(name, name.replace("_", " ").capitalize()), _cell(name, value, study)


def _cell(name: str, value: Any, study: Study) -> Cell:
    def title(column: str) -> str:
        return study.column(column).title if column in study.surrogates else column

    if name == "monotone" and value:
        directions = {1: "non-decreasing", -1: "non-increasing"}
        value = {column: directions.get(sign, "either") for column, sign in value.items()}
    if isinstance(value, Mapping):
        return tuple(f"{title(key)}: {_words(item)}" for key, item in value.items()) or "none"
    if name in _NAMES_COLUMNS:
        return "; ".join(map(title, [value] if isinstance(value, str) else value)) or "none"
    if isinstance(value, list) and len(value) > 1 and name != "clip":
        return f"{_CODES['cv']} from {_words(value)}"
    return _words(value)


def _words(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_words, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return plain(value)
    return "no limit" if value is None else _CODES.get(str(value), str(value))
