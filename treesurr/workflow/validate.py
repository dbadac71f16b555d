"""From an endpoint file and another study's file to a validation folder, and checking one."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from treesurr import progress
from treesurr.endpoint.endpoint import Endpoint, load_endpoint
from treesurr.errors import TreesurrError, collecting, listing, pass_on
from treesurr.evaluation.validation import validate
from treesurr.evaluation.validation_result import Validation
from treesurr.files import PathLike, as_path, read_bytes
from treesurr.report.blocks import caution_blocks
from treesurr.study.config import MAX_BYTES, StudyFile, read_study_file
from treesurr.study.sources import Locate, input_names, is_study_file, open_study
from treesurr.workflow.folder import (
    ADVICE,
    BEFORE,
    ENDPOINT,
    REQUIREMENTS,
    RESULTS,
    STUDY,
    VALIDATION,
    Check,
    agree,
    cells_of,
    check_is_folder,
    csv_of,
    find_file,
    requirements_text,
    write_folder,
)
from treesurr.workflow.job import stated_text
from treesurr.workflow.verify import MAX_TEXT_BYTES, Audit

# --------------------------------------------------------------------------------------------------
# Writing the folder.
# --------------------------------------------------------------------------------------------------


def validate_files(
    endpoint_file: PathLike,
    study_file: PathLike,
    out: PathLike,
    *,
    name: str | None = None,
    force: bool = False,
    font: PathLike | None = None,
) -> Validation:
    """`validate`, from files to a folder with the report and the endpoint's new file."""
    folder, home = as_path(out), as_path(study_file).parent
    check_is_folder(folder)
    endpoint = load_endpoint(endpoint_file)
    if not is_study_file(study_file):
        raise TreesurrError(
            f'"{study_file}" is not a study file. Write one with treesurr init, or copy the '
            "learning study's, and name this study's data, arms and design in it."
        )
    described = read_study_file(study_file)
    if (folder / ENDPOINT).exists() and (folder / ENDPOINT).samefile(as_path(endpoint_file)):
        raise TreesurrError(
            f'"{endpoint_file}" is in "{folder}", and is never changed. Choose another --out.'
        )
    rivals = {key: stated_text(rule, home) for key, rule in described.comparison.rules.items()}
    found = validated(endpoint, described, home.joinpath, name, rivals)
    progress.report("Writing the report")
    from treesurr.documents.validation import FOREST, forest_figure, report_files
    from treesurr.report.document import advice_text

    record = found.endpoint.record
    texts = {
        **_tables(found),
        **({FOREST: forest_figure(record).svg} if record.evidence else {}),
        RESULTS: json.dumps(found.to_dict() | {"rivals": rivals}, indent=2) + "\n",
        ADVICE: advice_text(caution_blocks(found.cautions), *found.verdict.advice),
        REQUIREMENTS: requirements_text(),
    }
    font = font or (home / described.font if described.font else None)
    files = {
        BEFORE: read_bytes(endpoint_file, most=MAX_TEXT_BYTES),
        STUDY: read_bytes(study_file, most=MAX_BYTES),
        **{file: text.encode() for file, text in texts.items()},
        **report_files(found, described.title, font, described.paper),
    }
    write_folder(folder, VALIDATION, found.endpoint, files, force=force)
    return found


def validated(
    endpoint: Endpoint,
    described: StudyFile,
    locate: Locate,
    name: str | None,
    rivals: dict[str, str],
) -> Validation:
    """The study file may leave the surrogates, and their levels, to the endpoint."""
    variables = endpoint.rule.variables
    own = {
        "surrogates": described.surrogates or [each.name for each in variables],
        "ordinal": {each.name: list(each.levels) for each in variables if each.levels}
        | described.ordinal,
    }
    with collecting():  # The result tells those that still hold when the rule reads the study.
        study = open_study(described.model_copy(update=own), locate)
    n_bootstrap = described.comparison.n_bootstrap
    with collecting():
        found = validate(endpoint, study, name=name, rules=rivals, n_bootstrap=n_bootstrap)
    pass_on(*found.cautions)
    return found


def _tables(found: Validation) -> dict[str, str]:
    tables = {"rules.csv": found.table, "studies.csv": found.studies, "leaves.csv": found.leaves}
    return {name: csv_of(table) for name, table in tables.items()}


# --------------------------------------------------------------------------------------------------
# Checking the folder.
# --------------------------------------------------------------------------------------------------

_EARLIER, _AGAIN = "Earlier evidence", "Validating again"


def check_validation(audit: Audit) -> Iterator[Check]:
    """That the endpoint only gained an entry and, with the data, that all comes out again."""
    try:
        before = load_endpoint(audit.folder / BEFORE)
        described = read_study_file(audit.folder / STUDY)
        results = json.loads(audit.text_of(RESULTS))
        name, hashes = str(results["study"]), dict(results["files"])
        rivals = dict(results.pop("rivals", {}))  # Their texts: the study file may name files.
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        yield Check(_EARLIER, False, f"The folder's inputs or results are damaged: {error}")
        return
    yield _check_earlier(before, audit.endpoint)
    names = input_names(described)
    paths = {
        written: find_file(written, hashes.get(known), audit.places or [audit.folder])
        for written, known in names.items()
    }
    if lacking := listing(names[written] for written, path in paths.items() if path is None):
        if audit.places:
            yield Check("Data", False, f"No file has the recorded hash of {lacking}.")
        else:
            yield Check("Data", None, f"Give {lacking} with --data.")
        yield Check(_AGAIN, None, "It needs the right data.")
        return
    yield Check("Data", True, f"The hash is as recorded for {listing(names.values())}.")
    try:
        with collecting():
            again = validated(
                before, described, lambda each: Path(paths[each] or each), name, rivals
            )
        differing = _differences(audit, again, results)
    except TreesurrError as error:
        yield Check(_AGAIN, False, str(error))
        return
    if differing:
        yield Check(_AGAIN, False, f"It gives other results than {listing(differing)}.")
    else:
        yield Check(_AGAIN, True, "It gives the same evidence, verdict and tables.")


def _check_earlier(before: Endpoint, after: Endpoint) -> Check:
    old, new = before.record, after.record
    added = len(new.evidence) - len(old.evidence)
    if before.fingerprint != after.fingerprint:
        return Check(_EARLIER, False, f"{BEFORE} has another rule.")
    if added not in (0, 1) or new.evidence[: len(old.evidence)] != old.evidence:
        return Check(_EARLIER, False, f"It is not as in {BEFORE}.")
    sides = [each.verdict and each.verdict.side for each in (before, after)]
    if sides[0] == "against" != sides[1]:
        return Check(_EARLIER, False, "The earlier verdict against the endpoint is gone.")
    gained = "one entry is added" if added else "nothing is added"
    return Check(_EARLIER, True, f"It is as in {BEFORE}, and {gained}.")


def _differences(audit: Audit, again: Validation, results: Any) -> list[str]:
    """The files whose numbers or codes are not those found again. Wording may change."""
    records = (each.record.model_dump(mode="json") for each in (audit.endpoint, again.endpoint))
    pairs = {ENDPOINT: tuple(records), RESULTS: (results, again.to_dict())}
    for name, text in _tables(again).items():
        pairs[name] = cells_of(audit.text_of(name)), cells_of(text)
    if audit.endpoint.description != again.endpoint.description:
        return [ENDPOINT]
    return [name for name, pair in pairs.items() if not agree(*pair)]
