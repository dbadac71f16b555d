"""Checking a folder, as a second programmer would. Nothing in a folder is ever run.

In any folder, the manifest's hashes show that the files are untouched, and the endpoint's
fingerprint is worked out again from its rule. Anyone can write a new manifest, so each kind of
folder then has its own checks, which work out afresh what its files say.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from treesurr.documents.exports.cases import check_cases
from treesurr.documents.exports.languages import FILE_NAMES
from treesurr.documents.exports.released import can_be_written_again, is_export, languages_of
from treesurr.endpoint.endpoint import Endpoint, load_endpoint
from treesurr.errors import TreesurrError, check_number, counted, listing
from treesurr.files import PathLike, as_path, read_bytes, sha256_of
from treesurr.workflow.folder import (
    BEFORE,
    CASES,
    ENDPOINT,
    FOR_GIT,
    MANIFEST,
    MAX_TEXT_BYTES,
    RESULTS,
    STUDY,
    SUBMISSION,
    TRIAL,
    VALIDATION,
    Check,
    ConvertedFile,
    Manifest,
    Verification,
    conversion_text,
    read_manifest,
    was_converted,
)

# --------------------------------------------------------------------------------------------------
# What is checked in every folder.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Audit:
    """A folder under review: its endpoint, the `places` of its data, and the time allowed."""

    folder: Path
    endpoint: Endpoint
    places: Sequence[Path]
    time_limit: int

    def text_of(self, name: str) -> str:
        """One of the folder's files."""
        return read_bytes(self.folder / name, most=MAX_TEXT_BYTES).decode(errors="replace")


@dataclass(frozen=True)
class FolderKind:
    """The files that a kind of folder always has beside its endpoint, and its own checks."""

    files: tuple[str, ...]
    checks: Callable[[Audit], Iterable[Check]]


def verify(
    folder: PathLike, *, data: PathLike | Sequence[PathLike] | None = None, time_limit: int = 300
) -> Verification:
    """Check a folder that treesurr wrote. The result's `ok` is False on any mismatch.

    Parameters
    ----------
    folder : path
    data : path or list of paths, optional
        The study's data files, or a folder of them. With these, or if they are in `folder`, the
        endpoint is learned again, validated again, or applied to the trial again.
    time_limit : int
        Seconds allowed to the independent solver that confirms that the rule is optimal.
    """
    check_number("time_limit", time_limit, 1, whole=True)
    folder = as_path(folder)
    places = [as_path(p) for p in ([data] if isinstance(data, str | os.PathLike) else data or [])]
    for place in places:
        if not place.exists():
            raise TreesurrError(f'Cannot find the data "{place}". Check the path.')
    manifest = read_manifest(folder)
    if (kind := KINDS.get(manifest.format)) is None:
        raise TreesurrError(
            f'"{folder}" is a kind of folder ({manifest.format}) that this treesurr does not know. '
            "Upgrade it."
        )
    checks = list(_check_files(folder, manifest, (ENDPOINT, *kind.files)))
    try:
        endpoint = load_endpoint(folder / ENDPOINT)
    except TreesurrError as error:
        unchecked = Check("All else", None, "It needs the endpoint.")
        return Verification((*checks, Check("Endpoint", False, str(error)), unchecked))
    same = endpoint.fingerprint == manifest.fingerprint
    detail = f"Its fingerprint is {endpoint.fingerprint}" + (
        "." if same else ", not the manifest's."
    )
    checks.append(Check("Endpoint", same, detail))
    try:
        for check in kind.checks(Audit(folder, endpoint, places, time_limit)):
            checks.append(check)
    except ConvertedFile as error:
        checks.append(Check("Data", False, str(error)))
    return Verification(tuple(checks))


def _check_files(folder: Path, manifest: Manifest, required: Iterable[str]) -> Iterator[Check]:
    faults = [f"{name} is not listed" for name in required if name not in manifest.files]
    converted = []
    for name, digest in manifest.files.items():
        if not (folder / name).is_file():
            faults.append(f"{name} is missing")
        elif sha256_of(folder / name) != digest:
            if was_converted(folder / name, digest):
                converted.append(name)
            else:
                faults.append(f"{name} has changed")
    fine = f"All {len(manifest.files)} files have the hashes in the manifest."
    told = ["; ".join(faults) + "."] if faults else []
    told += [conversion_text(converted)] if converted else []
    yield Check("Files", not told, " ".join(told) or fine)
    known = {*manifest.files, MANIFEST, FOR_GIT}
    if others := sorted({path.name for path in folder.iterdir()} - known):
        yield Check("Other files", None, f"The manifest does not list {listing(others)}.")


# --------------------------------------------------------------------------------------------------
# The checks of a submission: its test cases, its exported code, and learning it again.
# --------------------------------------------------------------------------------------------------


def _check_submission(audit: Audit) -> Iterator[Check]:
    yield from (_check_cases(audit), _check_code(audit))

    # Imported here, so that checking the files alone does not wait for the learners.
    from treesurr.workflow.relearning import check_against_data

    yield from check_against_data(audit.folder, audit.endpoint, audit.places, audit.time_limit)


def _check_cases(audit: Audit) -> Check:
    try:
        n_cases = check_cases(audit.endpoint, audit.text_of(CASES))
    except TreesurrError as error:
        return Check("Test cases", False, str(error))
    return Check(
        "Test cases", True, f"The endpoint gives the expected score in {counted(n_cases, 'case')}."
    )


def _check_code(audit: Audit) -> Check:
    """The code is compared with what its release exports. It is not run, as it may be anyone's."""
    title, endpoint = "Exported code", audit.endpoint
    release = endpoint.record.versions.get("treesurr", "")
    texts = {
        language: audit.text_of(name)
        for language, name in FILE_NAMES.items()
        if (audit.folder / name).is_file()
    }
    if missing := [FILE_NAMES[each] for each in languages_of(release) if each not in texts]:
        return Check(title, False, f"The folder lacks {listing(missing)}.")
    differing = [
        FILE_NAMES[language]
        for language, text in texts.items()
        if not is_export(text, endpoint, language)
    ]
    if not differing:
        return Check(title, True, "It is what the endpoint exports; it was not run.")
    if can_be_written_again(release) or any(endpoint.fingerprint not in t for t in texts.values()):
        return Check(title, False, f"Not what the endpoint exports: {listing(differing)}.")
    detail = f"It has the right fingerprint, but treesurr {release} wrote it. Run the test cases."
    return Check(title, None, detail)


# --------------------------------------------------------------------------------------------------
# The kinds of folder, by the `format` in their manifest.
# --------------------------------------------------------------------------------------------------

# Every release has written these; the web page came later.
_CODE = [FILE_NAMES[language] for language in languages_of("0.1.0")]


def _check_validation(audit: Audit) -> Iterator[Check]:
    from treesurr.workflow.validate import check_validation  # loads scikit-learn

    return check_validation(audit)


def _check_results(audit: Audit) -> Iterator[Check]:
    from treesurr.workflow.results import check_results  # loads SciPy

    return check_results(audit)


KINDS = {
    SUBMISSION: FolderKind((STUDY, CASES, "tree.svg", "dossier.pdf", *_CODE), _check_submission),
    VALIDATION: FolderKind((BEFORE, STUDY, RESULTS, "report.pdf"), _check_validation),
    TRIAL: FolderKind((RESULTS, "report.pdf", "report.docx"), _check_results),
}
