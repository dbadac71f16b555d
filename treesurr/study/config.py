"""The study file: its keys, and how it is read and checked."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from treesurr.errors import TreesurrError, suggestion
from treesurr.files import PathLike, read_bytes
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# What the tables of a study file have in common, and the one that says how to read a file.
# --------------------------------------------------------------------------------------------------


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Names = Annotated[list[str], BeforeValidator(_as_list)]
Values = Annotated[list[str | bool | int | float], BeforeValidator(_as_list)]


class Section(BaseModel):
    """A table of the study file. It takes no unknown key, and no text for a number."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)


class ReadingSection(Section):
    """The options of `read_table`."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | list[int] | None = None
    missing: dict[str, Values] | Values = Field(default_factory=list)
    text: Names = Field(default_factory=list)
    limits: str | None = None

    def for_other_files(self) -> "ReadingSection":
        """Without what speaks of one table's sheet, rows or identifiers."""
        return self.model_copy(update={"sheet": None, "header_row": None, "text": []})


# --------------------------------------------------------------------------------------------------
# The sections of a study file that pick columns out of long tables: [visits] and [adam].
# --------------------------------------------------------------------------------------------------

Conditions = dict[str, str | int | float]


class Occasion(Section):
    """When a value was taken: at a `visit`, or in a `window` and nearest to its `target`."""

    visit: Values | None = None
    window: list[float] | None = None
    target: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.visit == []:
            raise ValueError("needs at least one visit")
        if self.window is None:
            if self.target is not None:
                raise ValueError("has a target, which needs a window such as [150, 365]")
        elif self.visit is not None:
            raise ValueError("takes a visit or a window, not both")
        elif len(self.window) != 2 or not self.window[0] <= self.window[1]:
            raise ValueError("needs a window of two numbers, the lower first, such as [150, 365]")
        elif self.target is not None and not self.window[0] <= self.target <= self.window[1]:
            raise ValueError("needs a target inside its window")
        return self


def _as_occasion(value: Any) -> Any:
    return value if value is None or isinstance(value, dict | Occasion) else {"visit": value}


class VisitColumn(Occasion):
    """One measurement in a table of visits, or its change from the occasion `minus` if given."""

    column: str
    where: Conditions = Field(default_factory=dict)
    minus: Annotated[Occasion | None, BeforeValidator(_as_occasion)] = None


class VisitsSection(Section):
    """How `data`, which has a row for each visit, becomes a table with a row a subject."""

    subject: str
    visit: str
    columns: dict[str, VisitColumn] = Field(default_factory=dict)

    def is_visit(self, name: str) -> bool:
        """Whether this is the column of visits, which the table with a row a subject lacks."""
        return normalized(name) == normalized(self.visit)


class AdamColumn(Section):
    """One measurement in a BDS table. What it does not say, [adam] does."""

    parameter: str
    visit: str | int | float | None = None
    where: Conditions = Field(default_factory=dict)
    file: str | None = None
    value: str | None = None
    flags: Names | None = None
    derived: Names | None = None
    carried_forward: bool | None = None


class AdamSection(Section):
    """How to join BDS tables to ADSL, which is `data`."""

    population: Names = Field(default_factory=list)
    file: str | None = None
    value: str = "AVAL"
    flags: Names = Field(default_factory=list)
    derived: Names = Field(default_factory=list)
    carried_forward: bool = False
    columns: dict[str, AdamColumn] = Field(default_factory=dict)


# --------------------------------------------------------------------------------------------------
# The study file: its keys, and how it is read and checked.
# --------------------------------------------------------------------------------------------------

MAX_BYTES = 2**20
# Pydantic names the type that it was trying among the keys that lead to a fault.
_TYPE = re.compile(r"str|bool|int|float|(dict|list|function-before)\[.*")


class PopulationSection(Section):
    """Who the future trial will enrol."""

    inclusion: Names = Field(default_factory=list)
    density_ratio: str | None = None


class ComparisonSection(Section):
    """How the methods are compared; no `methods` means all."""

    methods: Names = Field(default_factory=list)
    n_folds: int = Field(default=5, ge=2, le=100)
    holdout: float | None = Field(default=None, ge=0.05, le=0.8)
    validation: str | None = None
    n_bootstrap: int = Field(default=1000, ge=40, le=10**6)
    n_refits: int = Field(default=50, ge=2, le=100_000)
    timing: dict[str, Names] = Field(default_factory=dict)


class ProtocolSection(Section):
    """What only the study's authors can say. The dossier marks what they leave out as theirs.

    `effect` is the effect that the trial is to detect, for its sample size. `missing` is how
    the trial will treat subjects without a score.
    """

    population: str | None = None
    treatment: str | None = None
    endpoint: str | None = None
    summary: str | None = None
    intercurrent_events: str | None = None
    missing: Literal["mar", "reference", "jump", "exclude"] | None = None
    rationale: str | None = None
    confirmation: str | None = None
    effect: float | None = Field(default=None, allow_inf_nan=False)
    power: float = Field(default=0.8, gt=0.5, lt=1)
    alpha: float = Field(default=0.05, gt=0, lt=0.5)


class StudyFile(Section):
    """All that a study file says. Only `data` is needed to read a table; learning needs the roles.

    The study checks the keys of `survival`, and the learners those of `endpoint` and `nuisances`.
    """

    title: str | None = None
    font: str | None = None
    data: Names
    outcome_data: str | None = None
    subject: str | None = None
    treatment: str = ""
    treated: Values | None = None
    control: Values | None = None
    randomized: bool = False
    trial: str | None = None
    strata: Names = Field(default_factory=list)
    cluster: str | None = None
    outcome: str = ""
    surrogates: Names = Field(default_factory=list)
    covariates: Names = Field(default_factory=list)
    categorical: Names = Field(default_factory=list)
    incomplete: str = "exclude"
    composite: dict[str, Any] = Field(default_factory=dict)
    survival: dict[str, Any] | None = None
    ordinal: dict[str, Values] = Field(default_factory=dict)
    labels: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    reading: ReadingSection = ReadingSection()
    outcome_reading: ReadingSection = ReadingSection()
    visits: VisitsSection | None = None
    adam: AdamSection = AdamSection()
    population: PopulationSection = PopulationSection()
    endpoint: dict[str, Any] = Field(default_factory=dict)
    nuisances: dict[str, Any] = Field(default_factory=dict)
    comparison: ComparisonSection = ComparisonSection()
    protocol: ProtocolSection = ProtocolSection()

    @field_validator("data")
    @classmethod
    def _each_file_once(cls, files: list[str]) -> list[str]:
        if not files or len(set(files)) < len(files):
            raise ValueError("should name a file, or list different files")
        return files

    @model_validator(mode="before")
    @classmethod
    def _with_trial_of_files(cls, content: Any) -> Any:
        files = content.get("data") if isinstance(content, dict) else None
        return {"trial": "trial"} | content if isinstance(files, list) and files[1:] else content

    @model_validator(mode="after")
    def _with_subject_of_visits(self) -> Self:
        if self.visits and self.subject is None and self.outcome_data is None:
            return self.model_copy(update={"subject": self.visits.subject})
        return self


def read_study_file(path: PathLike) -> StudyFile:
    """Parse and check a study file, without opening its data."""
    text = _decode(read_bytes(path, most=MAX_BYTES), path)
    try:
        content = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        advice = (
            "Text needs straight quotes, true and false are in lower case, and a Windows path "
            "needs / in place of \\."
            if str(path).casefold().endswith(".toml")
            else "A study file is needed here. For a table of data, treesurr init writes one."
        )
        raise TreesurrError(f'"{path}" is not valid TOML: {error}. {advice}') from None
    try:
        return StudyFile.model_validate(content)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing; the misspelling is the cause.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise TreesurrError(f'"{Path(path).name}": {_explain(first, content)}') from None


def _decode(content: bytes, path: PathLike) -> str:
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise TreesurrError(
            f'Line {line} of "{path}" is not UTF-8. Save the file as UTF-8.'
        ) from None


def _explain(fault: Mapping[str, Any], content: dict[str, Any]) -> str:
    *parents, key = map(str, fault["loc"])
    where = f" in [{'.'.join(p for p in parents if not p.isdigit())}]" if parents else ""
    if fault["type"] == "extra_forbidden":
        return f'unknown key "{key}"{where}. {_right_key(key, parents)}'
    if fault["type"] == "missing":
        astray = [name for name, part in content.items() if isinstance(part, dict) and key in part]
        if astray and not parents:
            return f'"{key}" stands under [{astray[0]}]. Move it above the first [section].'
        return f'the key "{key}" is missing{where}. Add a line {key} = "…".'
    path = [str(part) for part in fault["loc"] if not _TYPE.fullmatch(str(part))]
    name = ".".join(part for part in path if not part.isdigit())
    is_table = isinstance(fault["input"], dict) and fault["type"] != "value_error"
    dotted = " A name with a dot in it needs quotes." if is_table else ""
    expected = fault["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f'"{name}" {expected}; got {str(fault["input"])[:80]!r}.{dotted}'


def _right_key(key: str, parents: list[str]) -> str:
    section: type[Section] = StudyFile
    for parent in parents:
        section = _sections(section).get(parent, section)
    near = difflib.get_close_matches(key, section.model_fields, cutoff=0.75)
    if parents and key in StudyFile.model_fields and not near:
        return "Move it above the first [section]."
    for name, other in _sections(StudyFile).items():
        if key in other.model_fields and not near:
            return f"It belongs under [{name}]."
    return suggestion(key, section.model_fields)


def _sections(section: type[Section]) -> dict[str, type[Section]]:
    """The tables inside `section`, by key."""
    return {
        name: kind
        for name, field in section.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type) and issubclass(kind, Section)
    }
