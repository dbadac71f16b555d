"""Where the endpoint came from: the data, the method, and what the solver proved."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Any

from treesurr.documents.dossier.amendment import distance_from_the_optimum
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.validation import data_blocks
from treesurr.endpoint import wording
from treesurr.endpoint.record import Record
from treesurr.endpoint.wording import WEIGHTINGS
from treesurr.evaluation import meta_relation
from treesurr.report import text
from treesurr.report.blocks import Block, Cell, Code, Heading, Items, Paragraph, Table, facts
from treesurr.report.numbers import plain
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# A learner's recorded settings, under names that a reader of the dossier can understand.
# --------------------------------------------------------------------------------------------------

LABELS = {
    "max_depth": "Maximum depth of the tree",
    "max_leaves": "Maximum number of leaves",
    "max_variables": "Maximum number of measurements",
    "variables": "Measurements that the rule may read",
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
    "responder": "Two scores only (a responder tree)",
    "guard": "Decoys guarded against",
    "decoys": "Surrogates left out as decoys",
    "surrogate": "Surrogate selected",
    "form": "Form of the rule",
    "n_thresholds": "Candidate quantiles for each surrogate",
    "cutoffs": "Stated cut-offs",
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
    "interactions": "Interactions in the outcome model",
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
_NAMES_COLUMNS = ("variables", "decoys", "surrogate", "moderators")
# The dossier gives these elsewhere.
_ELSEWHERE = ("random_state", "rule", meta_relation.KEY)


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
        if name == "responder" and not value:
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
    if isinstance(value, Mapping):
        return "; ".join(f"{key} {_words(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_words, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return plain(value)
    return "no limit" if value is None else _CODES.get(str(value), str(value))


# --------------------------------------------------------------------------------------------------
# Where the endpoint came from: the data, the method, and what the solver proved.
# --------------------------------------------------------------------------------------------------

_AIM = (
    "A good endpoint responds to treatment as the outcome does, in every kind of subject. The "
    "criterion is the conditional average treatment effect (CATE), which is the effect among "
    "subjects with the same baseline covariates. An endpoint's CATE risk is the mean squared "
    "difference between the CATE on the endpoint and that on the outcome. Predicting the outcome "
    "well is a different aim."
)
_PAPER = (
    "Bound regression and surrogate sampling are from “Learning plug-in surrogate endpoints for "
    "randomized experiments” by Margueritte, Balcıoğlu, Krijthe, Zachariah and Johansson."
)
# By the first word of a method's name.
FAMILIES = {
    "adjusted": "The adjusted tree takes its splits from bound regression on the outcome minus a "
    "baseline term, which is the part of the outcome that the covariates explain other than "
    "through the surrogates. This guards against a split on a mere marker of baseline risk. Its "
    "scores then come from surrogate sampling, so that the effect on the tree matches the effect "
    "on a model of the outcome.",
    "point": "The point table starts from an additive model of the outcome, fitted with the "
    "weights of bound regression: a term for the baseline covariates, plus a curve for each "
    "surrogate. Each curve is replaced by steps, at the cuts that fit the curves best among all "
    "tables of the size allowed. The steps are rounded to whole points, and a surrogate that earns "
    "none is left out. The value of one point is then adjusted toward that at which the "
    "treatment's effect on the score matches its effect on the outcome, or on a model of it.",
    "bound": "Bound regression fits the endpoint to the outcome, or to a model of it, giving most "
    "weight to subjects whose surrogate values are much more likely in one arm than in the other. "
    "That weighted error bounds the error in the treatment effect.",
    "sampling": "Surrogate sampling draws each subject's surrogates under both arms from a fitted "
    "model, and matches the effect on the endpoint to that on a model of the outcome.",
    "stated": "The rule was written by hand, and nothing was searched. Any score that was left "
    "open was fitted by surrogate sampling, as the adjusted tree's scores are, with the conditions "
    "and the other scores held fixed.",
    "outcome": "Outcome regression predicts the outcome from the surrogates. It is a comparator, "
    "and does not aim at the treatment effect.",
    "single": "The single-surrogate comparator predicts the outcome from one surrogate alone.",
    "gates": "The method gates-alone is a reference, not a candidate. It gives one score to every "
    "subject without an intercurrent event, and so shows how much of the effect those events "
    "explain without any measurement.",
    "index": "The surrogate index predicts the outcome from covariates and surrogates together.",
}
_BUILT_ON = {"adjusted": ("bound", "sampling"), "point": ("bound",)}
_PROVEN = {"adjusted": "The splits only", "point": "The cuts only"}


def family_of(method: str) -> str:
    """The key in `FAMILIES` for a method's name."""
    return method.partition("-")[0]


def families_behind(method: str) -> tuple[str, ...]:
    """The method's own family, and then any that it builds on."""
    family = family_of(method)
    return (family, *_BUILT_ON.get(family, ()))


def data(evidence: Evidence) -> list[Block]:
    """The section on the columns, the rows and the files."""
    record = evidence.endpoint.record
    rows = tuple(
        (line.step, *("n/a" if n is None else f"{n:,}" for n in counts))
        for line in record.rows
        for counts in [(line.rows, line.treated, line.control)]
    )
    note = (
        "The treatment cohort shows how the surrogates respond to treatment, and the outcome "
        "cohort how the outcome follows them. A subject can be in both."
    )
    header = ("Step", "Rows", "Treated", "Control")
    # Windows rules split at either kind of slash, so no system's folders get through.
    hashes = [(PureWindowsPath(name).name, Code(sha)) for name, sha in record.inputs.items()]
    return [
        Heading("Data", 1),
        facts(_roles(evidence.study), "The study, and the role of each column."),
        Table("The flow of subjects.", header, rows, (5, 1, 1, 1), "lrrr", note=note),
        facts(hashes, "SHA-256 hashes of the inputs."),
        *(data_blocks(evidence.validation) if evidence.validation else []),
        Paragraph(
            "The fingerprint in the footer is the SHA-256 hash of the rule: equal fingerprints "
            "mean equal scores. The command “treesurr verify” checks the folder that holds this "
            "dossier and, given the data, learns the endpoint again."
        ),
    ]


def _roles(study: Study) -> list[tuple[str, Cell]]:
    def named(names: Iterable[str]) -> str:
        columns = map(study.column, names)
        return "; ".join(
            f"{wording.titled(c)} [{c.name}]" if c.label else wording.titled(c) for c in columns
        )

    gates = [named([name]) for name in study.gating.stated]
    if study.survival:
        # Its column may be CNSR, whose name would say that the censored are stopped.
        timed = ["An event by the landmark", "A competing event by the landmark"]
        gates[: study.gating.n_timed] = timed[: study.gating.n_timed]
    within = [name for name in study.design_columns if name != study.cluster]
    population = [criterion.text for criterion in study.population.criteria]
    if study.population.density_ratio:
        population.append(f"Weighted by the column {study.population.density_ratio}")
    return [
        ("Design", "Declared randomized" if study.randomized else "Observational"),
        ("Treatment", named([study.treatment])),
        ("Treated arm", study.treated_name),
        ("Control arm", study.control_name),
        ("Outcome", named([study.outcome])),
        *_follow_up(study),
        *([("Intercurrent events (gates), in order", "; ".join(gates))] if study.gates else []),
        ("Candidate surrogates", named(study.surrogates)),
        (
            "Baseline covariates",
            named(c for c in study.covariates if c not in study.design_columns) or "None",
        ),
        *([("Arms compared within", named(within))] if within else []),
        *([("Clusters", named([study.cluster]))] if study.cluster else []),
        ("Trial population", tuple(population) or "As in the past study"),
    ]


def _follow_up(study: Study) -> list[tuple[str, Cell]]:
    if study.survival is None:
        return []
    timed, scale = study.survival.outcome, study.survival.scale
    unit = study.units.get(study.outcome)
    return [
        ("Event", f"Column {timed.event.name}: {wording.event_coding(timed)}"),
        ("Landmark", text.moment(scale.landmark, unit)),
        ("Horizon", text.moment(scale.horizon, unit)),
    ]


def method(evidence: Evidence) -> list[Block]:
    """The section on the method, its settings and the solver's claim."""
    record = evidence.endpoint.record
    how, *built_on = (FAMILIES.get(name, "") for name in families_behind(record.method))
    lines = tuple(wording.nuisance_lines(record))
    models: list[Block] = [Heading("Nuisance models"), Items(lines)] if lines else []
    is_stated = record.method == "stated"
    seed = "not set" if record.seed is None else record.seed
    software = ", ".join(f"{name} {version}" for name, version in record.versions.items())
    return [
        Heading("Method", 1),
        Paragraph(_AIM),
        Paragraph(f"The endpoint was learned by the method {record.method}. {how}"),
        *([Items(tuple(built_on))] if built_on else []),
        Paragraph(_PAPER),
        Heading("Settings"),
        *settings(record, evidence.study),
        Paragraph(f"The random seed was {seed}. Software: {software or 'not recorded'}."),
        *models,
        Heading("Optimality of the rule"),
        *_proof(record),
        *(distance_from_the_optimum(evidence) if is_stated else []),
    ]


def _proof(record: Record) -> list[Block]:
    status = record.solver
    proven = _PROVEN.get(family_of(record.method), "Yes")
    rows: list[tuple[str, Cell]] = [
        ("Solver", solver_name(status.solver)),
        ("Proven optimal", f"{proven}, as stated below" if status.proven_optimal else "No"),
        ("Claim", status.claim),
    ]
    if status.objective is not None:
        rows.append(("Objective", plain(status.objective, 8)))
    return [
        facts(rows),
        Paragraph(
            "The claim concerns the method's objective on the learning data. It does not say that "
            "the nuisance models are correct, or that the endpoint is a valid surrogate."
        ),
    ]
