"""What travels with a rule: how to show it, and how it was learned. Neither affects a score."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    JsonValue,
    PlainSerializer,
    PlainValidator,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from treesurr.endpoint.variable import Frozen
from treesurr.findings.finding import UNCODED, Finding, as_dicts


class Column(Frozen):
    """How to show a column. `low` and `high` enclose, roundly, the values seen in learning."""

    name: str
    label: str | None = None
    unit: str | None = None
    low: float | None = None
    high: float | None = None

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
    """The words and summaries that let a reader make sense of the rule."""

    outcome: Column
    columns: tuple[Column, ...] = ()
    treated: Arm
    control: Arm
    survival: SurvivalScale | None = None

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
    """What the solver found. `claim` says in a sentence what is proven, and over which rules."""

    solver: str
    proven_optimal: bool
    claim: str
    objective: float | None = None


def _as_finding(text: Any) -> Finding:
    if not isinstance(text, str):
        raise ValueError("a caution is not text")
    return Finding.from_text(text)


class Record(Frozen):
    """How the rule was learned. `settings` are as given; `chosen` are those left to the data."""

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

    # The file's formats have sentences under "cautions". Their codes, severities and facts are
    # stowed under "chosen", whose entries any version may leave unread.

    @model_serializer(mode="wrap")
    def _stowed(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        written, findings = dump(self), as_dicts(map(Finding.from_text, self.cautions))
        if any(each["facts"] or each["code"] != UNCODED for each in findings):
            coded = [{key: each[key] for key in each if key != "text"} for each in findings]
            written["chosen"] = written["chosen"] | {"findings": coded}
        return dict(written)

    @model_validator(mode="before")
    @classmethod
    def _unstowed(cls, written: Any) -> Any:
        chosen = written.get("chosen") if isinstance(written, dict) else None
        if not isinstance(chosen, dict) or "findings" not in chosen:
            return written
        try:
            # An earlier version may have added sentences of its own after these.
            texts = list(written["cautions"])
            pairs = zip(chosen["findings"], texts, strict=False)
            coded = [Finding.from_dict({**each, "text": text}) for each, text in pairs]
        except (KeyError, TypeError, AttributeError):
            raise ValueError("its findings are damaged") from None
        rest = {key: value for key, value in chosen.items() if key != "findings"}
        return written | {"chosen": rest, "cautions": [*coded, *texts[len(coded) :]]}
