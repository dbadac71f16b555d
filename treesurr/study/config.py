"""The study file: its keys, and how it is read and checked."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from treesurr import settings
from treesurr.errors import TreesurrError, suggestion
from treesurr.files import PathLike, portable, read_bytes
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# What the sections of a study file have in common, and how a table of settings becomes one.
# --------------------------------------------------------------------------------------------------


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_file(written: str, about: ValidationInfo) -> str:
    """Only a path that a study file gives is read as on any system."""
    if about.context != _IN_A_FILE:
        return written
    if re.search(r"[\b\t\n\f\r]", written):
        raise ValueError("needs / in place of \\, which TOML takes for an escape")
    return portable(written)


_IN_A_FILE = {"read": True}
File = Annotated[str, AfterValidator(_as_file)]
Files = Annotated[list[File], BeforeValidator(_as_list)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
Values = Annotated[list[str | bool | int | float], BeforeValidator(_as_list)]


class Section(BaseModel):
    """A table of the study file. It takes no unknown key, and no text for a number."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)


# How each type of setting is written in TOML, and its value when the key is absent.
_WRITTEN: dict[Any, tuple[Any, Any]] = {
    settings.Names: (Names, []),
    settings.Criteria: (Names, []),
    settings.ArmNames: (Values | None, None),
    settings.Codes: (Values | None, None),
    settings.MissingCodes: (dict[str, Values] | Values, []),
    settings.Rows: (int | list[int] | None, None),
    settings.TextColumns: (Names, []),
    settings.NumberByColumn: (dict[str, Any], {}),
    settings.TextByColumn: (dict[str, str], {}),
    settings.LevelsByColumn: (dict[str, Values], {}),
    settings.Subsettings: (dict[str, Any] | None, None),
}


def keys_of(table: type, section: str = "") -> Any:
    """A `Section` with a key for each of the table's settings that belong in this `section`.

    A setting that is required may be left blank, since not every command needs it.
    """
    keys: dict[str, Any] = {}
    for each in settings.settings_of(table):
        if each.help.section == section:
            plain = each.type, "" if each.default is MISSING else each.default
            kind, default = _WRITTEN.get(each.type, plain)
            keys[each.name] = kind, Field(default, description=each.help.in_full)
    return create_model(table.__name__, __base__=Section, **keys)


def _key(default: Any, meaning: str, **limits: Any) -> Any:
    """A key that only the study file has. Its default is `...` if it is required."""
    return Field(default, description=meaning, **limits)


_ReadingKeys: Any = keys_of(settings.ReadingSettings)


class ReadingSection(_ReadingKeys):
    """The options of `read_table`."""

    def for_other_files(self) -> "ReadingSection":
        """Without what speaks of one table's sheet, rows or identifiers."""
        return self.model_copy(update={"sheet": None, "header_row": None, "text": []})


# --------------------------------------------------------------------------------------------------
# The sections of a study file that pick columns out of long tables: [visits] and [adam].
# --------------------------------------------------------------------------------------------------

Conditions = dict[str, str | int | float]


class Occasion(Section):
    """When a value was taken: at a `visit`, or in a `window` and nearest to its `target`."""

    visit: Values | None = _key(None, "A value of the column of visits, or a list of them.")
    window: list[float] | None = _key(
        None, "In place of `visit`, if visits are numbers: two limits, which are included."
    )
    target: float | None = _key(
        None,
        "The value nearest to this time is taken, and the later of two that are equally near. "
        "Without it, the last value in the window is taken.",
    )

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

    column: str = _key(..., "The column to take the value from.")
    where: Conditions = _key({}, 'Further conditions on the row; "" asks for a blank.')
    minus: Annotated[Occasion | None, BeforeValidator(_as_occasion)] = _key(
        None, "The time whose value is subtracted: a visit, a list or `{ window = [-30, 0] }`."
    )


class VisitsSection(Section):
    """How `data`, which has a row for each visit, becomes a table with a row a subject."""

    subject: str = _key(..., "The column of subject identifiers.")
    visit: str = _key(..., "The column of visits.")
    columns: dict[str, VisitColumn] = _key({}, "The measurements to pick, each under a new name.")

    def is_visit(self, name: str) -> bool:
        """Whether this is the column of visits, which the table with a row a subject lacks."""
        return normalized(name) == normalized(self.visit)


class AdamColumn(Section):
    """One measurement in a BDS table. What it does not say, [adam] does."""

    parameter: str = _key(..., "The value of PARAMCD.")
    visit: str | int | float | None = _key(
        None, "AVISIT if text, and AVISITN if a number. Leave it out for one record per subject."
    )
    where: Conditions = _key({}, 'Further conditions on the record; "" asks for a blank.')
    file: File | None = _key(None, "Overrides that of [adam].")
    value: str | None = _key(None, "Overrides that of [adam].")
    flags: Names | None = _key(None, "Overrides that of [adam].")
    derived: Names | None = _key(None, "Overrides `derived` and `carried_forward` of [adam].")
    carried_forward: bool | None = _key(None, "Overrides the same two keys.")


class AdamSection(Section):
    """How to join BDS tables to ADSL, which is `data`."""

    population: Names = _key([], "The ADSL flags that must be Y. Other subjects are left out.")
    file: File | None = _key(None, "The BDS table.")
    value: str = _key("AVAL", "The column of values, such as CHG.")
    flags: Names = _key([], "The record flags that must be Y.")
    derived: Names = _key([], "The values of DTYPE to use. Other derived records are left out.")
    carried_forward: bool = _key(False, "Use every DTYPE, LOCF included.")
    columns: dict[str, AdamColumn] = _key({}, "The measurements to pick, each under a new name.")


# --------------------------------------------------------------------------------------------------
# The study file: its keys, and how it is read and checked.
# --------------------------------------------------------------------------------------------------

MAX_BYTES = 2**20
# Pydantic names the type that it was trying among the keys that lead to a fault.
_TYPE = re.compile(r"str|bool|int|float|(dict|list|function-before|function-after)\[.*")


_StudyKeys: Any = keys_of(settings.StudySettings)
_PopulationKeys: Any = keys_of(settings.StudySettings, "population")
_PowerKeys: Any = keys_of(settings.PowerSettings)
_AnalysisKeys: Any = keys_of(settings.AnalysisSettings)
_AlternativesKeys: Any = keys_of(settings.AlternativesSettings)


class AlternativesSection(_AlternativesKeys):
    """The keywords of `alternatives`."""


class AnalysisSection(_AnalysisKeys):
    """The planned analysis of the new trial: the keywords of `analyze`."""


class PopulationSection(_PopulationKeys):
    """Who the future trial will enrol."""


class ComparisonSection(Section):
    """How the methods are compared."""

    methods: Names = _key([], "The methods to compare. An empty list means all.")
    n_folds: int = _key(5, "The number of cross-fitting folds.", ge=2, le=100)
    holdout: float | None = _key(
        None, "Hold out this share of subjects, in place of cross-fitting.", ge=0.05, le=0.8
    )
    validation: File | None = _key(None, "Evaluate on this separate randomized trial.")
    n_bootstrap: int = _key(1000, "The number of bootstrap resamples.", ge=40, le=10**6)
    n_refits: int = _key(50, "The number of refits in the check of stability.", ge=2, le=100_000)
    timing: dict[str, Names] = _key({}, "Named sets of surrogates, to compare when to measure.")
    rules: dict[str, str] = _key(
        {},
        "Named rules to judge beside the endpoint, such as the accepted one: each a text in the "
        "rule language, or a file's name.",
    )


class _Statements(Section):
    """What only the study's authors can say. The dossier marks what they leave out as theirs."""

    population: str | None = _key(None, "The estimand's population.")
    treatment: str | None = _key(None, "The treatments that are compared.")
    endpoint: str | None = _key(None, "When and how the surrogates are measured.")
    summary: str | None = _key(
        None, 'The summary measure, such as "Difference between arms in mean score".'
    )
    intercurrent_events: str | None = _key(None, "The strategy for each intercurrent event.")
    missing: Literal["mar", "reference", "jump", "exclude"] | None = _key(
        None, 'For subjects without a score: "mar", "reference", "jump" or "exclude".'
    )
    rationale: str | None = _key(None, "Why the surrogates should predict the outcome.")
    confirmation: str | None = _key(None, "The plan to confirm the effect on the true outcome.")


class ProtocolSection(_PowerKeys, _Statements):
    """The sponsor's statements for the dossier, and the settings of `power`."""

    @property
    def sizing(self) -> dict[str, Any]:
        """The keywords for `power`."""
        return self.model_dump(include=set(_PowerKeys.model_fields))

    @property
    def states_an_effect(self) -> bool:
        """Whether it says what the trial must detect or rule out."""
        return self.effect is not None or self.outcome_effect is not None or self.margin != 0


class StudyFile(_StudyKeys):
    """All that a study file says. Only `data` is needed to read a table; learning needs the roles.

    The study checks the keys of `survival`, and the learners those of `endpoint` and `nuisances`.
    """

    data: Files = _key(
        ..., "The table, relative to the study file, or a list with one table for each trial."
    )
    outcome_data: File | None = _key(
        None, "A second table of other people, with covariates, surrogates and outcome."
    )
    title: str | None = _key(None, "The study's name in the dossier.")
    paper: Literal["letter", "a4"] = _key("letter", 'The documents\' paper: "letter" or "a4".')
    font: File | None = _key(None, "A font file, for characters that the built-in fonts lack.")
    reading: ReadingSection = _key(ReadingSection(), "How the files are read.")
    outcome_reading: ReadingSection = _key(
        ReadingSection(), "The keys of [reading], where they differ for `outcome_data`."
    )
    visits: VisitsSection | None = _key(None, "For `data` with a row for each visit.")
    adam: AdamSection = _key(AdamSection(), "For ADaM tables, of which `data` is ADSL.")
    population: PopulationSection = _key(
        PopulationSection(), "Who the future trial will enrol; by default, people like these."
    )
    endpoint: dict[str, Any] = _key({}, "The `method`, and the keywords of its learner.")
    nuisances: dict[str, Any] = _key({}, "The keywords of `Nuisances`.")
    comparison: ComparisonSection = _key(ComparisonSection(), "How the methods are compared.")
    alternatives: AlternativesSection | None = _key(
        None, "With this section, even empty, the dossier lists the alternative measurements."
    )
    protocol: ProtocolSection = _key(
        ProtocolSection(), "Your own words for the dossier, and the trial that it is to size."
    )
    analysis: AnalysisSection | None = _key(
        None, "The new trial's planned analysis, for the dossier's text and for `analyze`."
    )

    @property
    def analysis_settings(self) -> dict[str, Any]:
        """The keywords of `analyze` that [analysis] states."""
        return self.analysis.model_dump(exclude_unset=True) if self.analysis else {}

    def values_of(self, table: type) -> dict[str, Any]:
        """What the file says for each of the settings of `StudySettings`, or of a part of it."""
        return {
            each.name: getattr(
                getattr(self, each.help.section) if each.help.section else self, each.name
            )
            for each in settings.settings_of(table)
        }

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


def read_study_file(path: PathLike, *, needs_data: bool = True) -> StudyFile:
    """Parse and check a study file, without opening its data. A plan need name none."""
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
        whole = content if needs_data else {"data": ""} | content
        return StudyFile.model_validate(whole, context=_IN_A_FILE)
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
