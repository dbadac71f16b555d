"""What travels with a rule: how to show it, and how it was learned. Neither affects a score."""

import hashlib
import math
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    JsonValue,
    PlainSerializer,
    PlainValidator,
    SerializerFunctionWrapHandler,
    StringConstraints,
    model_serializer,
    model_validator,
)

from treesurr.endpoint.pooling import pooled_effects
from treesurr.endpoint.rule import Frozen, Rule
from treesurr.report.findings import Finding, Verdict, as_dicts

LEARNING_STUDY = "Learning study"
_STOWED = ("evidence", "verdict", "origin", "traces")


class Column(Frozen):
    """How to show a column. `low` and `high` enclose, roundly, the values seen in learning.

    The outcome has them only if it is binary. An event column has the `codes` seen in learning,
    each with its value label or "", if they have labels or are numbers other than 0 and 1. Any
    other column has its value labels there.
    """

    name: str
    label: str | None = None
    unit: str | None = None
    low: float | None = None
    high: float | None = None
    codes: tuple[tuple[str, str], ...] = ()

    @property
    def title(self) -> str:
        """The label, or else the name."""
        return self.label or self.name


class Arm(Frozen):
    """One arm of the learning data, within the trial population.

    `leaf_subjects` counts the arm's subjects in each leaf (trees only), and `gate_subjects` those
    stopped at each gate. The standard deviations and the shares, which add up to 1 over gates and
    leaves together, are weighted to the trial population under randomization.
    """

    name: str
    subjects: int = Field(ge=0)
    leaf_subjects: tuple[int, ...] = ()
    leaf_shares: tuple[float, ...] = ()
    gate_subjects: tuple[int, ...] = ()
    gate_shares: tuple[float, ...] = ()
    score_sd: float | None = None
    outcome_sd: float | None = None


class SurvivalScale(Frozen):
    """What a score means when the outcome is a time to an event.

    It is the chance of being event-free at the `horizon`, or with "rmst" the mean time without the
    event up to it. The outcome's `unit` is that of the times.
    """

    measure: Literal["survival", "rmst"]
    landmark: float
    horizon: float

    @model_validator(mode="after")
    def _landmark_comes_first(self) -> Self:
        if not 0 <= self.landmark <= self.horizon:
            raise ValueError("the landmark is not between 0 and the horizon")
        return self


class Description(Frozen):
    """The words and summaries that let a reader make sense of the rule.

    `leaf_means` says whether each score is its own subjects' mean outcome. It is not stored:
    `Endpoint` works it out from the method. The file keeps `stated_better` in its record.
    """

    outcome: Column
    columns: tuple[Column, ...] = ()
    treated: Arm
    control: Arm
    survival: SurvivalScale | None = None
    leaf_means: bool | None = Field(default=None, exclude=True)
    stated_better: str | None = Field(default=None, exclude=True)

    @property
    def better(self) -> str | None:
        """ "higher" or "lower": which values of the outcome are better. None if that is unknown."""
        return self.stated_better or ("higher" if self.survival else None)

    @property
    def largest_effect(self) -> float:
        """The width of the outcome's range, which no difference between arms can exceed."""
        if self.survival is not None:
            return self.survival.horizon if self.survival.measure == "rmst" else 1.0
        low, high = self.outcome.low, self.outcome.high
        return math.inf if low is None or high is None else high - low

    def column(self, name: str) -> Column:
        """How to show the surrogate `name`."""
        return next((column for column in self.columns if column.name == name), Column(name=name))


class RowCount(Frozen):
    """One line of the row accounting; `treated` and `control` are None where arms are unknown."""

    step: str
    rows: int
    treated: int | None = None
    control: int | None = None


class SolverStatus(Frozen):
    """What the solver found. `claim` says in a sentence what is proven, and over which rules.

    After a time-out, `objective` exceeds the optimum by at most `optimality_gap`.
    """

    solver: str
    proven_optimal: bool
    claim: str
    objective: float | None = None
    optimality_gap: float | None = None


class LearnedEffects(Frozen):
    """The treatment's effects in past data: all that a sample size or a forecast needs of them.

    `score` is a, the effect on the rule's score, and `missed` is b, that on the outcome minus the
    score. With several `trials`, `between` is the variance of b about the forecast, between them.
    """

    score: float
    missed: float
    score_variance: float = Field(ge=0)
    missed_variance: float = Field(ge=0)
    covariance: float
    df: float = Field(gt=0)
    trials: int = 1
    between: float = Field(default=0.0, ge=0)

    @property
    def outcome(self) -> float:
        """a + b, the effect on the outcome."""
        return self.score + self.missed

    @property
    def outcome_variance(self) -> float:
        """The variance of a + b."""
        return max(self.score_variance + 2 * self.covariance + self.missed_variance, 0.0)


class Trace(Frozen):
    """What recognizes an arm's subjects as a group, and none of them alone.

    `study/overlap.py` makes and explains it. `arm` is 1 for treated, 0 for control and None for
    subjects without an arm.
    """

    arm: Literal[0, 1] | None
    subjects: int = Field(ge=1)
    digest: str
    sketch: str = Field(default="", pattern=r"^([0-9a-f]{2})*$")
    by_identifier: bool = False
    twins: float = Field(default=0.0, ge=0)


def digest_of_all(digests: Iterable[str]) -> str | None:
    """One hash for a study's subjects, from the digests of its arms; None if there are none."""
    joined = "".join(sorted(digests))
    return hashlib.sha256(joined.encode()).hexdigest() if joined else None


class Source(Frozen):
    """A study on which the locked rule was validated: its `name`, arms, `files` and subjects.

    `correlations` has, by their `data`, the earlier entries with which it shares an arm. `doubts`
    are the codes of its cautions that may bias an effect.
    """

    name: str
    treated: str
    control: str
    randomized: bool
    files: dict[str, str] = Field(default_factory=dict)
    traces: tuple[Trace, ...] = ()
    correlations: dict[str, Annotated[float, Field(ge=-1, le=1)]] = Field(default_factory=dict)
    doubts: tuple[str, ...] = ()


class TrialRow(Frozen):
    """One trial among several, as a row of `TrialEffects`: the score first, then the outcome."""

    subjects: tuple[int, int]
    effects: tuple[float, float]
    covariances: tuple[tuple[float, float], tuple[float, float]]


class StudyEvidence(Frozen):
    """What one study showed about the rule. `data` is the hash of that study's analysis data.

    The `basis` of the `effects` is one of these:

    - "held out": each subject was scored by a rule that was learned without them;
    - "large study": the rule's own subjects, who are so many that its optimism is negligible;
    - "optimistic": the rule's own subjects, on whom it shows more of the effect than it will again;
    - "validation": the locked rule on another study, which `source` describes.

    `trials` has what the study gives to a regression across trials.
    """

    data: str | None
    basis: Literal["held out", "large study", "optimistic", "validation"]
    subjects: int | None = Field(default=None, ge=0)
    effects: LearnedEffects
    source: Source | None = None
    trials: tuple[TrialRow, ...] = ()

    @model_serializer(mode="wrap")
    def _without_blanks(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {k: v for k, v in dump(self).items() if v or k not in ("source", "trials")}

    @property
    def is_optimistic(self) -> bool:
        """Whether it overstates the share of the effect that the score shows."""
        return self.basis == "optimistic"

    @property
    def name(self) -> str:
        """What a table calls the study."""
        return self.source.name if self.source else LEARNING_STUDY


Hash = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]


class Origin(Frozen):
    """The endpoint from whose exported text a stated rule was made.

    `data` is the hash of its analysis data, `files` those of its input files, and `subjects` that
    of its subjects' values in any order. If it was itself made from another's text, `earlier` has
    the `hashes` of that origin. Its `rule`, which has the `fingerprint`, and its `method` are None
    if the text had lost their copy.
    """

    fingerprint: Hash
    data: Hash | None = None
    files: tuple[str, ...] = ()
    subjects: Hash | None = None
    earlier: tuple[str, ...] = ()
    method: str | None = None
    rule: Rule | None = None

    @property
    def hashes(self) -> set[str]:
        """Those of all the data and files that may have shaped the rule."""
        return {*filter(None, [self.data, self.subjects]), *self.files, *self.earlier}


def _as_finding(text: Any) -> Finding:
    if not isinstance(text, str):
        raise ValueError("a caution is not text")
    return Finding.from_text(text)


class Record(Frozen):
    """How the rule was learned. `settings` are as given; `chosen` are those left to the data.

    `evidence` has an entry for each study, the learning study's first. It is empty if no subject
    had both an arm and an outcome, and `verdict` is None if the endpoint was never judged. Versions
    0.1 and 0.2 stored neither. `traces` recognize the subjects that it was learned from.
    """

    method: str
    settings: dict[str, JsonValue] = Field(default_factory=dict)
    chosen: dict[str, JsonValue] = Field(default_factory=dict)
    seed: int | None = None
    versions: dict[str, str] = Field(default_factory=dict)
    inputs: dict[str, str] = Field(default_factory=dict)
    rows: tuple[RowCount, ...] = ()
    nuisances: dict[str, JsonValue] = Field(default_factory=dict)
    solver: SolverStatus
    cautions: tuple[Annotated[Finding, PlainValidator(_as_finding), PlainSerializer(str)], ...] = ()
    evidence: tuple[StudyEvidence, ...] = ()
    traces: tuple[Trace, ...] = ()
    verdict: (
        Annotated[Verdict, PlainValidator(Verdict.read), PlainSerializer(Verdict.to_dict)] | None
    ) = None
    origin: Origin | None = None

    @property
    def validations(self) -> tuple[StudyEvidence, ...]:
        """The entries of the `evidence` that were added after the rule was locked."""
        return tuple(entry for entry in self.evidence if entry.source)

    @property
    def effects(self) -> LearnedEffects | None:
        """What all the `evidence` comes to."""
        return pooled_effects(self.evidence)

    # The file's formats have no place for the evidence, the verdict, the origin, or the cautions'
    # codes and facts. So they are stowed under "chosen", whose entries a version may leave unread.
    # Version 0.3 wrote "effects" in place of the evidence, and reads it still.

    @model_serializer(mode="wrap")
    def _stowed(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        written, findings = dict(dump(self)), as_dicts(map(Finding.from_text, self.cautions))
        stowed: dict[str, Any] = {"effects": self.effects.model_dump()} if self.effects else {}
        if list(written.get("evidence", ())) == _as_evidence(stowed.get("effects"), self.inputs):
            written.pop("evidence", None)
        stowed |= {key: value for key in _STOWED if (value := written.pop(key, None))}
        if (gap := written.get("solver", {}).pop("optimality_gap", None)) is not None:
            stowed["optimality_gap"] = gap
        if findings != as_dicts(Finding.from_text(str(each)) for each in self.cautions):
            stowed["findings"] = [{key: f[key] for key in f if key != "text"} for f in findings]
        return written | {"chosen": written["chosen"] | stowed}

    @model_validator(mode="before")
    @classmethod
    def _unstowed(cls, written: Any) -> Any:
        if not isinstance(written, dict) or not isinstance(written.get("chosen"), dict):
            return written
        chosen = dict(written["chosen"])
        stowed = {key: chosen.pop(key) for key in _STOWED if key in chosen}
        try:
            if older := _as_evidence(chosen.pop("effects", None), written.get("inputs", {})):
                stowed.setdefault("evidence", older)
            if "optimality_gap" in chosen:
                gap = {"optimality_gap": chosen.pop("optimality_gap")}
                stowed["solver"] = written["solver"] | gap
            # An earlier version may have added sentences of its own after the coded ones.
            texts = list(written.get("cautions", ()))
            pairs = zip(chosen.pop("findings", ()), texts, strict=False)
            coded = [Finding.from_dict({**each, "text": text}) for each, text in pairs]
        except (KeyError, TypeError, AttributeError):
            raise ValueError("its findings are damaged") from None
        return written | stowed | {"chosen": chosen, "cautions": [*coded, *texts[len(coded) :]]}


def _as_evidence(effects: Any, inputs: dict[str, str]) -> list[dict[str, Any]]:
    """Version 0.3 estimated its `effects` on the rule's own subjects."""
    entry = {"data": inputs.get("analysis data"), "basis": "optimistic", "subjects": None}
    return [] if effects is None else [entry | {"effects": effects}]
