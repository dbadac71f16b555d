"""The exact versions behind a submission folder, as a requirements file for pip."""

import re
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, distribution

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from treesurr.version import LIBRARIES, library_versions

# Not "requirements.txt", which the folder may have of its own.
REQUIREMENTS = "requirements-as-run.txt"
# The extras that read a study's data or check its endpoint.
_OPTIONAL = ("pyarrow", "pydl8.5")


def pins(versions: Mapping[str, str]) -> list[str]:
    """Each as name==version. A record may be anyone's, so only what a version can be is passed."""
    return [
        f"{name}=={version}"
        for name, version in sorted(versions.items())
        if re.fullmatch(r"[0-9][0-9A-Za-z.+]*", version)
    ]


def requirements_text() -> str:
    """Every installed library that treesurr needs, directly or through another."""
    found: dict[str, str] = {}
    waiting = ["treesurr", *LIBRARIES, *_OPTIONAL]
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
