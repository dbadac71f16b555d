"""From a locked endpoint and a trial's files to the planned analysis and its folder; and back."""

from __future__ import annotations

import io
import json
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from treesurr import progress
from treesurr.endpoint.endpoint import Endpoint, check_endpoint, load_endpoint
from treesurr.endpoint.rule import Frozen
from treesurr.errors import (
    TreesurrError,
    caution,
    collecting,
    holding,
    listing,
    pass_on,
    suggestion,
)
from treesurr.files import PathLike, as_path, read_bytes, sha256_of
from treesurr.report.findings import Finding
from treesurr.study.config import (
    MAX_BYTES,
    AnalysisSection,
    ReadingSection,
    StudyFile,
    read_study_file,
)
from treesurr.study.sources import (
    Locate,
    SourceTable,
    input_names,
    is_study_file,
    main_source,
    open_study,
)
from treesurr.tables.columns import as_frame
from treesurr.trial.analysis import analyze
from treesurr.trial.planned import MissingDataSensitivity, PlannedAnalysis, with_design_of
from treesurr.trial.results import Analysis, for_json
from treesurr.version import __version__
from treesurr.workflow.folder import (
    REQUIREMENTS,
    RESULTS,
    STUDY,
    TRIAL,
    Check,
    Digest,
    agree,
    cells_of,
    check_is_folder,
    csv_of,
    find_file,
    requirements_text,
    write_folder,
)

if TYPE_CHECKING:
    from treesurr.documents.results import TrialResults
    from treesurr.workflow.verify import Audit

# --------------------------------------------------------------------------------------------------
# What an analysis is made from.
# --------------------------------------------------------------------------------------------------

REQUEST, PLAN, PAST = "request.json", "plan-as-run.toml", "past-study-as-run.toml"
_TITLES = {STUDY: "Study file", PLAN: "Analysis plan", PAST: "Past study's file"}


class Request(Frozen):
    """All that the study files do not say, so that `verify` can repeat the analysis.

    `data` is the name of the table or of its study file, and None for a table passed in Python.
    `copies` are the folder's study files, and `files` and `past_files` the hashes of their data.
    """

    treesurr: str = __version__
    data: str | None
    settings: dict[str, Any]
    reading: dict[str, Any]
    copies: tuple[str, ...]
    files: dict[str, Digest]
    past_files: dict[str, Digest]


@dataclass(frozen=True, eq=False)
class TrialInputs:
    """A request, with the `paths` of its study files by the names of their copies."""

    endpoint: Endpoint
    request: Request
    paths: Mapping[str, Path]

    @classmethod
    def of(
        cls,
        endpoint: Endpoint | PathLike,
        trial: Any,
        plan: PathLike | None,
        study: PathLike | None,
        reading: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> TrialInputs:
        """From the arguments of `report_trial`. No data are read yet."""
        locked = load_endpoint(endpoint) if isinstance(endpoint, str | os.PathLike) else endpoint
        check_endpoint(locked)
        file = as_path(trial) if isinstance(trial, str | os.PathLike) else None
        given = {STUDY: file if file and is_study_file(file) else None, PLAN: plan, PAST: study}
        paths = {name: _path_of(path) for name, path in given.items() if path is not None}
        request = Request(
            data=file.name if file else None,
            settings=_as_json(settings, AnalysisSection),
            reading=_as_json(reading, ReadingSection),
            copies=tuple(paths),
            files={},
            past_files={},
        )
        return cls(locked, request, paths)

    @property
    def described(self) -> StudyFile:
        """The trial's study file, or one that only names its table."""
        own = self.paths.get(STUDY)
        file = read_study_file(own) if own else StudyFile(data=[self.request.data or "table"])
        reading = file.reading.model_copy(update=self.request.reading)
        return file.model_copy(update={"reading": reading})

    @property
    def past(self) -> StudyFile | None:
        """The past study's file, if it was given."""
        return read_study_file(self.paths[PAST]) if PAST in self.paths else None

    @property
    def plan(self) -> PlannedAnalysis | None:
        """That of the plan's own file, or else the trial's study file with its design."""
        if path := self.paths.get(PLAN):
            file = read_study_file(path, needs_data=False)
            if file.analysis is None:
                raise TreesurrError(
                    f'"{path}" has no [analysis] section, so it plans nothing. Add one; if it is '
                    "empty, it plans the defaults."
                )
            return PlannedAnalysis.of(file.analysis_settings, file.protocol)
        if not (file := self.described).analysis_settings:
            return None
        plan = PlannedAnalysis.of(file.analysis_settings, file.protocol)
        return replace(plan, stated=with_design_of(file, plan.stated))

    @property
    def settings(self) -> dict[str, Any]:
        """The request wins over the trial's study file, and that over a separate plan."""
        described, plan = self.described, self.plan
        planned = plan.stated if plan and PLAN in self.paths else {}
        own = described.analysis_settings
        if own and PLAN not in self.paths:
            own = PlannedAnalysis.of(own, described.protocol).stated
        settings = with_design_of(described, planned | own | self.request.settings)
        if not settings["treatment"]:
            raise TreesurrError("Name the column of arms with --treatment (treatment in Python).")
        unset = [name for name in ("outcome", "impute", "cluster") if settings.get(name) == ""]
        return settings | dict.fromkeys(unset)

    def source(self, locate: Locate) -> SourceTable:
        """The trial's table, with a row a subject."""
        settings = self.settings
        auxiliary = settings.get("auxiliary") or []
        needed = [*self.endpoint.variables, *filter(None, [settings.get("outcome")])]
        needed += [auxiliary] if isinstance(auxiliary, str) else auxiliary
        return main_source(self.described, locate, needed)

    def analysis(self, table: pd.DataFrame, locate_past: Locate) -> Analysis:
        """The analysis, with any departure from the plan among its cautions."""
        study, settings, plan = None, self.settings, self.plan
        if past := self.past:
            if past.analysis_settings and plan is None:
                caution("plan-not-applied", file=str(self.paths[PAST]))
            with holding() as told:  # They must not be taken for the trial's.
                study = open_study(past, locate_past)
                told[:] = [each.within(f'In the past study, "{self.paths[PAST]}"') for each in told]
        found = analyze(self.endpoint, table, **settings, study=study)
        departures = plan.departures(settings) if plan else []
        pass_on(*departures)
        return replace(found, cautions=(*departures, *found.cautions))

    def results(self, found: Analysis, source: SourceTable) -> TrialResults:
        """All that the folder reports."""
        from treesurr.documents.results import TrialResults  # loads Matplotlib

        hashes = dict(self.request.files)
        hashes |= {f"Past study: {name}": sha for name, sha in self.request.past_files.items()}
        hashes |= {_TITLES[name]: sha256_of(path) for name, path in self.paths.items()}
        return TrialResults(
            self.endpoint,
            replace(found, cautions=tuple(map(_without_values, found.cautions))),
            self.plan,
            MissingDataSensitivity.of(found, self.endpoint, source.table, self.settings),
            source.accounting,
            hashes,
        )


def _without_values(finding: Finding) -> Finding:
    """A column's least or greatest value is some subject's, and stays out of the folder."""
    if not finding.facts.keys() & {"least", "greatest", "longest"}:
        return finding
    return Finding.of("values-withheld", column=finding.facts["column"], kind=finding.code)


# --------------------------------------------------------------------------------------------------
# Writing the folder.
# --------------------------------------------------------------------------------------------------


def report_trial(
    endpoint: Endpoint | PathLike,
    trial: Any,
    out: PathLike | None,
    *,
    plan: PathLike | None = None,
    study: PathLike | None = None,
    reading: Mapping[str, Any] | None = None,
    force: bool = False,
    font: PathLike | None = None,
    **settings: Any,
) -> Analysis:
    """`analyze` a trial as planned, and write its results report with the tables as CSV.

    Parameters
    ----------
    endpoint : Endpoint or path
    trial : DataFrame or path
        The table, its file, or a study file that describes it. A file's hash is recorded.
    out : path or None
        The folder to write. With None, nothing is written.
    plan : path, optional
        A study file whose [analysis] is the plan. By default it is that of `trial`, if any.
    study : path, optional
        The past study's file, for the `study` of `analyze`.
    reading : dict, optional
        Keywords of `read_table`, for the trial's file.
    force : bool
        Replace files in `out` that were edited, or are another endpoint's.
    font : path, optional
        A font file or folder, for characters that the built-in fonts lack.
    **settings
        Keywords of `analyze`. They win over the plan, and each departure from it is a caution.
    """
    inputs = TrialInputs.of(endpoint, trial, plan, study, reading or {}, settings)
    request, paths = inputs.request, inputs.paths
    file = None if request.data is None else as_path(trial)
    home, past_home = (file or Path()).parent, paths.get(PAST, Path()).parent
    if out is not None:
        check_is_folder(as_path(out))
        if (
            isinstance(endpoint, str | os.PathLike)
            and as_path(endpoint).resolve().parent == as_path(out).resolve()
        ):
            raise TreesurrError(
                f'"{endpoint}" is in "{out}". Give the results a folder of their own.'
            )
    source = inputs.source(home.joinpath) if file else SourceTable(as_frame(trial))
    found = inputs.analysis(source.table, past_home.joinpath)
    if out is None:
        return found

    from treesurr.documents.results import report_files

    own = _data_files(inputs.described if file else None, home)
    past = _data_files(inputs.past, past_home)
    hashes = {"files": _hashes(own), "past_files": _hashes(past)}
    inputs = replace(inputs, request=request.model_copy(update=hashes))
    results, described = inputs.results(found, source), inputs.described
    progress.report("Writing the report")
    texts = {
        **{name: csv_of(table) for name, table in results.tables.items()},
        **results.plots,
        RESULTS: json.dumps(_content(results), indent=2, allow_nan=False) + "\n",
        REQUEST: inputs.request.model_dump_json(indent=2) + "\n",
        REQUIREMENTS: requirements_text(),
    }
    font = font or (home / described.font if described.font else None)
    files = {
        **{name: read_bytes(path, most=MAX_BYTES) for name, path in paths.items()},
        **{name: text.encode() for name, text in texts.items()},
        **report_files(results, described.title, font, described.paper),
    }
    for path in (*own.values(), *past.values(), *paths.values()):
        if path.resolve().parent == as_path(out).resolve() and path.name in files:
            raise TreesurrError(
                f'"{path}" is an input, and would be replaced. Choose another --out.'
            )
    write_folder(as_path(out), TRIAL, inputs.endpoint, files, force=force)
    return found


def _path_of(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise TreesurrError(
            "plan and study are the paths of study files, of which the folder keeps copies; got "
            f"{type(given).__name__}."
        )
    return as_path(given)


def _as_json(given: Mapping[str, Any], section: Any) -> dict[str, Any]:
    """The keywords as the folder keeps them, so that the analysis is the one that is repeated."""
    for name in given:
        if name not in section.model_fields:
            raise TreesurrError(
                f'There is no setting "{name}". {suggestion(name, section.model_fields)}'
            )

    def plainly(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else list(value)

    return dict(json.loads(json.dumps(dict(given), default=plainly)))


def _data_files(described: StudyFile | None, home: Path) -> dict[str, Path]:
    """By recorded name. A trial's file may name tables, such as `outcome_data`, that it lacks."""
    names = input_names(described) if described else {}
    return {name: home / written for written, name in names.items() if (home / written).is_file()}


def _hashes(paths: Mapping[str, Path]) -> dict[str, str]:
    return {name: sha256_of(path) for name, path in paths.items()}


def _content(results: TrialResults) -> dict[str, Any]:
    sensitivity = results.sensitivity and for_json(results.sensitivity.table)
    return results.analysis.to_dict() | {"sensitivity": sensitivity}


# --------------------------------------------------------------------------------------------------
# Checking the folder.
# --------------------------------------------------------------------------------------------------

_AGAIN, _REPORT = "Analyzing again", "Report"
# A later version may reword these, and a row's name depends on how its table was passed.
_PROSE = (
    "row",
    *("text", "headline", "reasons", "reason", "next_step", "cautions", "verdict_text"),
    *("method", "forecast_method", "outcome_method", "assumption", "imputation", "responder"),
)


def check_results(audit: Audit) -> Iterator[Check]:
    """With the data, that the analysis gives the same numbers, tables and report again."""
    try:
        request = Request.model_validate_json(audit.text_of(REQUEST))
        _as_json(request.settings, AnalysisSection)
        paths = {
            name: audit.folder / name for name in (STUDY, PLAN, PAST) if name in request.copies
        }
        inputs = TrialInputs(audit.endpoint, request, paths)
        described, past = inputs.described, inputs.past
        stored = dict(json.loads(audit.text_of(RESULTS)))
    except (ValueError, TypeError, RecursionError) as error:
        yield Check(_AGAIN, False, f"The folder's request or results are damaged: {error}")
        return
    own = _found(described, request.files, audit)
    earlier = _found(past, request.past_files, audit) if past else {}
    if request.data is None:
        tables = [
            place for place in audit.places if place.is_file() and place not in earlier.values()
        ]
        own = {"table": tables[0] if len(tables) == 1 else None}
    if lacking := listing(
        Path(name).name for name, path in (*own.items(), *earlier.items()) if not path
    ):
        if request.data is None and not own["table"]:
            yield Check("Data", None, "The table was passed in Python. Give its file with --data.")
        elif audit.places:
            yield Check("Data", False, f"No file has the recorded hash of {lacking}.")
        else:
            yield Check("Data", None, f"Give {lacking} with --data.")
        yield Check(_AGAIN, None, "It needs the right data.")
        return
    if request.data is None:
        yield Check("Data", None, "The table was passed in Python, so no file's hash is recorded.")
    else:
        yield Check(
            "Data",
            True,
            f"The hash is as recorded for {listing(request.files | request.past_files)}.",
        )
    try:
        with collecting():
            source = inputs.source(lambda name: Path(own.get(name) or name))
            found = inputs.analysis(source.table, lambda name: Path(earlier.get(name) or name))
            again = inputs.results(found, source)
        # A later version may report more than the one that wrote the folder.
        content = {k: v for k, v in _content(again).items() if k in {*stored, "ci", "findings"}}
        pairs = {RESULTS: (stored, content)}
        for name, table in again.tables.items():
            pairs[name] = cells_of(audit.text_of(name)), cells_of(csv_of(table))
    except (TreesurrError, TypeError) as error:
        yield Check(_AGAIN, False, str(error))
        return
    if differing := [name for name, pair in pairs.items() if not agree(*pair, prose=_PROSE)]:
        yield Check(_AGAIN, False, f"It gives other results than {listing(differing)}.")
        return
    yield Check(_AGAIN, True, "It gives the same results, tables and departures from any plan.")
    report = _check_report(audit, again, request, described.title)
    is_renamed = any(path and path.name != Path(name).name for name, path in own.items())
    if report.passed is False and is_renamed:
        detail = "report.docx differs, as it does if a caution names a table that was renamed."
        report = Check(_REPORT, None, detail)
    yield report


def _found(described: StudyFile, hashes: Mapping[str, str], audit: Audit) -> dict[str, Path | None]:
    places = audit.places or [audit.folder]
    return {
        written: find_file(written, hashes.get(name), places)
        for written, name in input_names(described).items()
        if name in hashes or written in described.data
    }


def _check_report(audit: Audit, again: TrialResults, request: Request, title: str | None) -> Check:
    """The Word file's text must agree. A PDF's bytes also depend on fonts, libraries and date."""
    from treesurr.documents.results import report_files

    if request.treesurr != __version__:
        return Check(
            _REPORT, None, f"treesurr {request.treesurr} worded it. Compare it with the tables."
        )
    try:
        files = report_files(again, title, None)
        stored = {name: read_bytes(audit.folder / name, most=2**28) for name in files}
    except TreesurrError as error:
        return Check(_REPORT, None, f"It cannot be written again here. {error}")
    if _words(stored["report.docx"]) != _words(files["report.docx"]):
        return Check(_REPORT, False, "report.docx does not say what the analysis gives.")
    if stored["report.pdf"] != files["report.pdf"]:
        detail = (
            "report.docx says what the analysis gives. report.pdf differs from one written here, "
            "as it would with another font, date or library: compare the two."
        )
        return Check(_REPORT, None, detail)
    return Check(_REPORT, True, "Both documents say what the analysis gives.")


def _words(docx: bytes) -> list[str]:
    """The document's text, without the date that may stand above its title."""
    try:
        with zipfile.ZipFile(io.BytesIO(docx)) as parts, parts.open("word/document.xml") as body:
            text = body.read(2**26).decode(errors="replace")
    except (zipfile.BadZipFile, KeyError):
        return []
    return re.findall(r"<w:t(?: [^>]*)?>([^<]*)", re.sub(r", \d{4}-\d\d-\d\d<", "<", text, count=1))
