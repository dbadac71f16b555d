"""Checking a submission folder, as a second programmer would."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from treesurr.documents.exports.cases import check_cases
from treesurr.documents.exports.languages import FILE_NAMES, export
from treesurr.endpoint.endpoint import Endpoint, load_endpoint
from treesurr.endpoint.wording import is_from_before_verdicts
from treesurr.errors import TreesurrError, check_number, counted, listing
from treesurr.files import PathLike, read_bytes, sha256_of
from treesurr.version import __version__
from treesurr.workflow.folder import (
    CASES,
    ENDPOINT,
    MANIFEST,
    STUDY,
    Check,
    Manifest,
    Verification,
    read_manifest,
)

MAX_TEXT_BYTES = 2**28
# Folders of release 0.1 have no web page.
_CODE_OF_0_1 = [name for language, name in FILE_NAMES.items() if language != "html"]
_ALWAYS_WRITTEN = (ENDPOINT, STUDY, CASES, "tree.svg", "dossier.pdf", *_CODE_OF_0_1)
# What exports gained with the verdict: a sentence of the heading, which may be wrapped, and on the
# web page a paragraph and its style.
_VERDICT = re.compile(
    r'^(?:(# |-- |   |)Verdict: .*\n(?:\1    .*\n)*|#verdict\b.*\n|  <p id="verdict".*\n)', re.M
)


def verify(
    folder: PathLike, *, data: PathLike | Sequence[PathLike] | None = None, time_limit: int = 300
) -> Verification:
    """Check a submission folder. The result's `ok` is False on any mismatch.

    Parameters
    ----------
    folder : path
    data : path or list of paths, optional
        The study's data files, or a folder of them. With these, or if they are in `folder`, the
        endpoint is learned again.
    time_limit : int
        Seconds allowed to the independent solver that confirms that the rule is optimal.
    """
    check_number("time_limit", time_limit, 1, whole=True)
    folder = Path(folder)
    places = [Path(p) for p in ([data] if isinstance(data, str | os.PathLike) else data or [])]
    for place in places:
        if not place.exists():
            raise TreesurrError(f'Cannot find the data "{place}". Check the path.')
    manifest = read_manifest(folder)
    checks = list(_check_files(folder, manifest))
    try:
        endpoint = load_endpoint(folder / ENDPOINT)
    except TreesurrError as error:
        unchecked = Check("All else", None, "It needs the endpoint.")
        return Verification((*checks, Check("Endpoint", False, str(error)), unchecked))
    same = endpoint.fingerprint == manifest.fingerprint
    detail = f"Its fingerprint is {endpoint.fingerprint}" + (
        "." if same else ", not the manifest's."
    )
    checks += [
        Check("Endpoint", same, detail),
        _check_cases(folder, endpoint),
        _check_code(folder, endpoint),
    ]

    # Imported here, so that checking the files alone does not wait for the learners.
    from treesurr.workflow.relearning import check_against_data

    return Verification((*checks, *check_against_data(folder, endpoint, places, time_limit)))


def _check_files(folder: Path, manifest: Manifest) -> Iterator[Check]:
    faults = [f"{name} is not listed" for name in _ALWAYS_WRITTEN if name not in manifest.files]
    for name, digest in manifest.files.items():
        if not (folder / name).is_file():
            faults.append(f"{name} is missing")
        elif sha256_of(folder / name) != digest:
            faults.append(f"{name} has changed")
    fine = f"All {len(manifest.files)} files have the hashes in the manifest."
    yield Check("Files", not faults, "; ".join(faults) + "." if faults else fine)
    if others := sorted({path.name for path in folder.iterdir()} - {*manifest.files, MANIFEST}):
        yield Check("Other files", None, f"The manifest does not list {listing(others)}.")


def _text_of(path: Path) -> str:
    return read_bytes(path, most=MAX_TEXT_BYTES).decode(errors="replace")


def _check_cases(folder: Path, endpoint: Endpoint) -> Check:
    try:
        n_cases = check_cases(endpoint, _text_of(folder / CASES))
    except TreesurrError as error:
        return Check("Test cases", False, str(error))
    return Check(
        "Test cases", True, f"The endpoint gives the expected score in {counted(n_cases, 'case')}."
    )


def _forms(endpoint: Endpoint, language: str) -> list[str]:
    """The fresh export; and for an endpoint of version 0.1 or 0.2, that version's own wording.

    It had no verdict, and worded every score as a leaf's mean.
    """
    forms = [export(endpoint, language)]
    if is_from_before_verdicts(endpoint.record):
        as_means = endpoint.description.model_copy(update={"leaf_means": True})
        forms.append(_VERDICT.sub("", export(replace(endpoint, description=as_means), language)))
    return forms


def _check_code(folder: Path, endpoint: Endpoint) -> Check:
    """The exported code is compared with a fresh export. It is never run, as it may be anyone's."""
    present = {kind: name for kind, name in FILE_NAMES.items() if (folder / name).is_file()}
    texts = {kind: _text_of(folder / name) for kind, name in present.items()}
    differing = [
        name for kind, name in present.items() if texts[kind] not in _forms(endpoint, kind)
    ]
    writer = endpoint.record.versions.get("treesurr", "")
    if not differing:
        expected = _CODE_OF_0_1 if writer.startswith("0.1.") else FILE_NAMES.values()
        whole = {*present.values()} >= {*expected}
        detail = "It is what the endpoint exports; it was not run." if whole else "Some is missing."
        return Check("Exported code", whole, detail)
    if writer != __version__ and all(endpoint.fingerprint in text for text in texts.values()):
        detail = (
            f"It has the right fingerprint, but treesurr {writer} wrote it. Run the test cases."
        )
        return Check("Exported code", None, detail)
    return Check("Exported code", False, f"Not what the endpoint exports: {listing(differing)}.")
