"""The study file: its keys, and how it is read and checked."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self, get_args

from pydantic import Field, ValidationError, field_validator, model_validator

from treesurr.errors import TreesurrError, suggestion
from treesurr.files import PathLike, read_bytes
from treesurr.study.file.long_sections import AdamSection, VisitsSection
from treesurr.study.file.sections import Names, ReadingSection, Section, Values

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
