"""The list of a submission folder's files, with their hashes."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Literal

from pydantic import StringConstraints, ValidationError

from treesurr.endpoint.file import check_replaceable
from treesurr.endpoint.variable import Frozen
from treesurr.errors import TreesurrError
from treesurr.files import read_bytes, sha256_of

MANIFEST, ENDPOINT, STUDY, CASES = (
    "manifest.json",
    "endpoint.json",
    "study-as-run.toml",
    "test_cases.csv",
)
FORMAT_VERSION = 1
MAX_BYTES = 2**20

Digest = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]
# A plain name, so that a manifest cannot point outside its folder.
FileName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}$")]


class Manifest(Frozen):
    """The endpoint's fingerprint, and the SHA-256 of each file."""

    format: Literal["treesurr-submission"] = "treesurr-submission"
    format_version: int = FORMAT_VERSION
    fingerprint: Digest
    files: dict[FileName, Digest]


def manifest_for(fingerprint: str, files: Mapping[str, bytes]) -> bytes:
    """The manifest file for these files."""
    hashes = {name: hashlib.sha256(files[name]).hexdigest() for name in sorted(files)}
    return (
        Manifest(fingerprint=fingerprint, files=hashes).model_dump_json(indent=2).encode() + b"\n"
    )


def read_manifest(folder: Path) -> Manifest:
    """The folder's manifest, or a refusal that says what is wrong with it."""
    path = folder / MANIFEST
    if not path.is_file():
        raise TreesurrError(f'"{folder}" has no {MANIFEST}. Name a folder that treesurr run wrote.')
    content = read_bytes(path, most=MAX_BYTES)
    try:
        parsed = json.loads(content)
        newer = parsed["format_version"] > FORMAT_VERSION
        if not newer:
            return Manifest.model_validate(parsed)
    except (ValueError, ValidationError, KeyError, TypeError, RecursionError):
        raise TreesurrError(f'"{path}" is damaged, or is not a treesurr manifest.') from None
    raise TreesurrError(f'"{folder}" has a newer format than this treesurr reads. Upgrade it.')


def check_nothing_is_lost(folder: Path, fingerprint: str, names: Iterable[str]) -> None:
    """Refuse to write `names` over another endpoint, or over a file that is not as we left it."""
    check_replaceable(folder / ENDPOINT, fingerprint)
    try:
        ours = {MANIFEST: sha256_of(folder / MANIFEST), **read_manifest(folder).files}
    except TreesurrError:
        ours = {}
    for name in names:
        path = folder / name
        if name != ENDPOINT and path.is_file() and sha256_of(path) != ours.get(name):
            raise TreesurrError(
                f'"{path}" was edited, or is not from an earlier run. Move it, choose another '
                "folder, or replace it with --force (force=True in Python)."
            )


def files_of_another(folder: Path, fingerprint: str) -> list[Path]:
    """What an earlier run wrote for another endpoint, and nobody has edited since."""
    try:
        earlier = read_manifest(folder)
    except TreesurrError:
        return []
    files = earlier.files if earlier.fingerprint != fingerprint else {}
    paths = [folder / name for name in files if (folder / name).is_file()]
    return [path for path in paths if sha256_of(path) == files[path.name]]
