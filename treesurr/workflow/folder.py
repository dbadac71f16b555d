"""A folder of results: its manifest, its requirements, and writing it whole or not at all.

Every kind of folder holds an endpoint, any documents and tables, and a manifest that names its
kind. `write_folder` writes them all, and `verify.KINDS` has each kind's own checks.
"""

import ctypes
import hashlib
import io
import json
import math
import os
import re
import secrets
import shutil
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from pydantic import StringConstraints, ValidationError

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.file import check_replaceable, endpoint_bytes
from treesurr.endpoint.rule import Frozen
from treesurr.errors import TreesurrError, listing
from treesurr.files import PathLike, check_can_write_in, draft_in, failing_to, read_bytes, sha256_of
from treesurr.report.text import harmless
from treesurr.tables.columns import defused
from treesurr.version import LIBRARIES, library_versions

# --------------------------------------------------------------------------------------------------
# The list of a folder's files, with their hashes.
# --------------------------------------------------------------------------------------------------

MANIFEST, ENDPOINT, STUDY, CASES = (
    "manifest.json",
    "endpoint.json",
    "study-as-run.toml",
    "test_cases.csv",
)
BEFORE, RESULTS, ADVICE = "endpoint-before.json", "results.json", "advice.txt"
SUBMISSION, VALIDATION, TRIAL = "treesurr-submission", "treesurr-validation", "treesurr-results"
FORMAT_VERSION = 1
MAX_BYTES, MAX_TEXT_BYTES = 2**20, 2**28
# It is not in the manifest, so that a user's own may take its place.
FOR_GIT = ".gitattributes"
_AS_THEY_ARE = b"# These files have hashes, so git must not convert their line endings.\n/* -text\n"

Digest = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]
# A plain name, so that a manifest cannot point outside its folder.
FileName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}$")]


class Manifest(Frozen):
    """The kind of folder, as its `format`; the endpoint's fingerprint; and each file's SHA-256."""

    format: Annotated[str, StringConstraints(pattern=r"^treesurr-[a-z-]{1,40}$")] = SUBMISSION
    format_version: int = FORMAT_VERSION
    fingerprint: Digest
    files: dict[FileName, Digest]


def manifest_for(fingerprint: str, files: Mapping[str, bytes], kind: str = SUBMISSION) -> bytes:
    """The manifest file for these files."""
    hashes = {name: hashlib.sha256(files[name]).hexdigest() for name in sorted(files)}
    manifest = Manifest(format=kind, fingerprint=fingerprint, files=hashes)
    return manifest.model_dump_json(indent=2).encode() + b"\n"


def read_manifest(folder: Path) -> Manifest:
    """The folder's manifest, or a refusal that says what is wrong with it."""
    path = folder / MANIFEST
    if not path.is_file():
        raise TreesurrError(f'"{folder}" has no {MANIFEST}. Name a folder that treesurr wrote.')
    content = read_bytes(path, most=MAX_BYTES)
    try:
        parsed = json.loads(content)
        newer = parsed["format_version"] > FORMAT_VERSION
        if not newer:
            return Manifest.model_validate(parsed)
    except (ValueError, ValidationError, KeyError, TypeError, RecursionError):
        raise TreesurrError(f'"{path}" is damaged, or is not a treesurr manifest.') from None
    raise TreesurrError(f'"{folder}" has a newer format than this treesurr reads. Upgrade it.')


def check_nothing_is_lost(
    folder: Path, fingerprint: str, names: Iterable[str], kind: str = SUBMISSION
) -> None:
    """Refuse to write `names` over another endpoint or kind of folder, or over an edited file."""
    check_replaceable(folder / ENDPOINT, fingerprint)
    earlier = _earlier_manifest(folder)
    if earlier and earlier.format != kind:
        raise TreesurrError(
            f'"{folder}" is another kind of folder ({earlier.format}). Choose a new one, or '
            "replace it with --force (force=True in Python)."
        )
    ours = {MANIFEST: sha256_of(folder / MANIFEST), **earlier.files} if earlier else {}
    for name in names:
        path = folder / name
        if name != ENDPOINT and path.is_file() and sha256_of(path) != ours.get(name):
            raise TreesurrError(
                f'"{path}" was edited, or is not from an earlier run. Move it, choose another '
                "folder, or replace it with --force (force=True in Python)."
            )


def _earlier_manifest(folder: Path) -> Manifest | None:
    try:
        return read_manifest(folder)
    except TreesurrError:
        return None


def unedited_files(folder: Path) -> list[Path]:
    """What was written there earlier, and nobody has edited since."""
    earlier = _earlier_manifest(folder)
    if earlier is None:
        return []
    paths = [folder / name for name in earlier.files if (folder / name).is_file()]
    return [path for path in paths if sha256_of(path) == earlier.files[path.name]]


# --------------------------------------------------------------------------------------------------
# Putting a set of files into a folder: all of them or none, and touching nothing else there.
# --------------------------------------------------------------------------------------------------

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE


def write_folder(
    folder: Path, kind: str, endpoint: Endpoint, files: Mapping[str, bytes], *, force: bool
) -> None:
    """Write the endpoint, `files` and their manifest. Only `force` replaces a user's work."""
    fingerprint = endpoint.fingerprint
    whole = {
        ENDPOINT: endpoint_bytes(endpoint.rule, endpoint.description, endpoint.record),
        **files,
    }
    whole[MANIFEST] = manifest_for(fingerprint, whole, kind)
    if not force:
        check_nothing_is_lost(folder, fingerprint, whole, kind)
        check_replaceable(folder / ENDPOINT, fingerprint, endpoint.record)
    # An earlier scoring sheet or timing.csv, say, must not lie beside the new results.
    outdated = [p for p in unedited_files(folder) if p.name not in whole]
    publish(folder, whole if (folder / FOR_GIT).exists() else {FOR_GIT: _AS_THEY_ARE, **whole})
    for path in outdated:
        with failing_to("remove", path):
            path.unlink()


def publish(folder: PathLike, files: Mapping[str, bytes]) -> None:
    """Write `files` to a draft folder, and only then let them take their places.

    Where it can, one atomic call exchanges the draft with the folder. Otherwise the files are moved
    in one by one, in the order given, and moved back on any failure.
    """
    with failing_to("write", folder):
        target = Path(folder).resolve()
        if target.is_file():
            raise TreesurrError(f'"{target}" is a file. Name a folder.')
        target.parent.mkdir(parents=True, exist_ok=True)
        beside = not target.exists() or _can_be_exchanged(target)
        with draft_in(target.parent if beside else target) as draft:
            draft.mkdir()
            for name, content in files.items():
                with (draft / name).open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            if not target.exists():
                draft.rename(target)
            elif not (beside and _exchanged(draft, target)):
                _move_in(draft, target, list(files))


def check_is_folder(path: Path) -> None:
    """Before the work, refuse a path that is a file, or is read-only, or holds an open file."""
    check_can_write_in(path)
    earlier = _earlier_manifest(path) if sys.platform == "win32" else None
    for name in earlier.files if earlier else ():
        if os.access(path / name, os.W_OK):
            with failing_to("write", path / name):
                (path / name).open("r+b").close()


def _can_be_exchanged(folder: Path) -> bool:
    """Not the folder that the user's shell is in, and none with a life of its own."""
    return (
        sys.platform == "linux"
        and folder != Path.cwd()
        and not folder.is_mount()
        and all(os.access(each, os.W_OK) for each in (folder, folder.parent))
        and all(path.is_file() and not path.is_symlink() for path in folder.iterdir())
    )


def _exchanged(draft: Path, folder: Path) -> bool:
    """Give the draft the folder's other files and swap the two; False if the system cannot."""
    try:
        for path in folder.iterdir():
            if not (draft / path.name).exists():
                (draft / path.name).hardlink_to(path)
        shutil.copymode(folder, draft)
        exchange = ctypes.CDLL(None).renameat2
    except (OSError, AttributeError):
        return False
    return bool(
        exchange(_CURRENT_FOLDER, bytes(draft), _CURRENT_FOLDER, bytes(folder), _EXCHANGE) == 0
    )


def _move_in(draft: Path, folder: Path, names: list[str]) -> None:
    if taken := [name for name in names if (folder / name).is_dir()]:
        raise TreesurrError(f'"{folder / taken[0]}" is a folder. Move it, or write elsewhere.')
    earlier = folder / f".earlier-{secrets.token_hex(4)}"
    earlier.mkdir()
    try:
        for name in names:
            if (folder / name).exists():
                (folder / name).replace(earlier / name)
            (draft / name).replace(folder / name)
    except BaseException:
        for name in names:
            if (earlier / name).exists():
                (earlier / name).replace(folder / name)
            elif not (draft / name).exists():
                (folder / name).unlink()
        with suppress(OSError):
            earlier.rmdir()
        raise
    shutil.rmtree(earlier, ignore_errors=True)


# --------------------------------------------------------------------------------------------------
# The exact versions behind a folder, as a requirements file for pip.
# --------------------------------------------------------------------------------------------------

# Not "requirements.txt", which the folder may have of its own.
REQUIREMENTS = "requirements-as-run.txt"


def pins(versions: Mapping[str, str]) -> list[str]:
    """Each as name==version. A record may be anyone's, so only what a version can be is passed."""
    return [
        f"{name}=={version}"
        for name, version in sorted(versions.items())
        if re.fullmatch(r"[0-9][0-9A-Za-z.+]*", version)
    ]


def requirements_text(solver: str | None = None) -> str:
    """Every installed library that treesurr needs, directly or through another.

    PyDL8.5 needs a compiler, so it is listed only if it was the `solver`.
    """
    found: dict[str, str] = {}
    waiting = ["treesurr", *LIBRARIES, "pyarrow", *(["pydl8.5"] if solver == "pydl85" else [])]
    while waiting:
        if (name := canonicalize_name(waiting.pop())) in found:
            continue
        try:
            facts = distribution(name).metadata
        except PackageNotFoundError:  # an extra, or treesurr itself when run from its source
            continue
        found[name] = facts["Version"]
        needs = map(Requirement, facts.get_all("Requires-Dist", []))
        waiting += [n.name for n in needs if not n.marker or n.marker.evaluate({"extra": ""})]
    found.pop("treesurr", None)
    own = library_versions()
    heading = [
        f"# The libraries with which treesurr {own['treesurr']} made this folder, on Python "
        f"{own['python']}.",
        f"# In a new virtual environment, run: pip install -r {REQUIREMENTS}",
        "# Then install that version of treesurr.",
    ]
    return "\n".join([*heading, *pins(found), ""])


# --------------------------------------------------------------------------------------------------
# A folder's tables, and comparing its results with those that its data give again.
# --------------------------------------------------------------------------------------------------

TOLERANCE = 1e-6


def csv_of(table: pd.DataFrame) -> str:
    """A table of results, in which a spreadsheet takes no text for a formula."""
    safe = table.map(lambda cell: defused(cell) if isinstance(cell, str) else cell)
    return safe.to_csv(index=False, lineterminator="\n")


def cells_of(text: str) -> Any:
    """A CSV file's columns, to be compared by `agree`; None if it is damaged."""
    try:
        return pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""]).to_dict("list")
    except ValueError:
        return None


def agree(stored: Any, found: Any, prose: Collection[str] = ("text", "headline")) -> bool:
    """Whether two results in JSON's types are the same, but for rounding and any `prose`."""
    if isinstance(stored, dict) and isinstance(found, dict):
        keys = (stored.keys() | found.keys()).difference(prose)
        return all(agree(stored.get(key), found.get(key), prose) for key in keys)
    if isinstance(stored, list) and isinstance(found, list):
        pairs = zip(stored, found, strict=False)
        return len(stored) == len(found) and all(agree(*pair, prose) for pair in pairs)
    if isinstance(stored, float) and isinstance(found, float):
        are_blank = math.isnan(stored) and math.isnan(found)
        return are_blank or math.isclose(stored, found, rel_tol=TOLERANCE, abs_tol=1e-12)
    return bool(stored == found)


class ConvertedFile(TreesurrError):
    """A data file has the recorded hash but for its line endings."""


def find_file(written: str, digest: str | None, places: Sequence[Path]) -> Path | None:
    """The file with this hash: any that was named, or the one of its name in a named folder."""
    name, paths = Path(written).name.casefold(), []
    for place in places:
        if place.is_dir():  # Windows ignores letter case, so a study file may too.
            paths += [path for path in sorted(place.iterdir()) if path.name.casefold() == name]
        paths.append(place / written if place.is_dir() else place)
    files = [path for path in dict.fromkeys(paths) if path.is_file()]
    found = next((path for path in files if sha256_of(path) == digest), None)
    for path in () if found else files:
        if was_converted(path, digest):
            raise ConvertedFile(conversion_text([f'"{path}"']))
    return found


def was_converted(path: Path, digest: str | None) -> bool:
    """Whether the file would have this hash with the line endings of Unix, or of Windows."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        return False
    unix = read_bytes(path, most=MAX_TEXT_BYTES).replace(b"\r\n", b"\n")
    return any(
        hashlib.sha256(it).hexdigest() == digest for it in (unix, unix.replace(b"\n", b"\r\n"))
    )


def conversion_text(names: Sequence[str]) -> str:
    """The cause of such a mismatch, and its remedy."""
    return (
        f"Only the line endings differ in {listing(names)}. Git converts them, on Windows, unless "
        f'a {FOR_GIT} file beside them says "/* -text". Commit the original files with that one, '
        "and check them out again, or send the folder as a zip file."
    )


# --------------------------------------------------------------------------------------------------
# The findings of `verify`.
# --------------------------------------------------------------------------------------------------

_MARKS = {True: "ok", False: "MISMATCH", None: "not checked"}


@dataclass(frozen=True)
class Check:
    """One finding. `passed` is None for what could not be checked, and `detail` then says why."""

    name: str
    passed: bool | None
    detail: str


@dataclass(frozen=True, repr=False)
class Verification:
    """All the findings on a folder. It is true if none is a mismatch."""

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        """Whether nothing that was checked is a mismatch."""
        return all(check.passed is not False for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [
            textwrap.fill(
                harmless(f"{_MARKS[check.passed]:<13}{check.name}: {check.detail}"),
                width=110,
                subsequent_indent=" " * 13,
                break_on_hyphens=False,
            )
            for check in self.checks
        ]
        verdict = (
            "Everything that was checked agrees." if self.ok else "The folder does NOT verify."
        )
        return "\n".join([*lines, "", verdict])

    __repr__ = __str__
