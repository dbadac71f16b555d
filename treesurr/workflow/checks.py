"""The findings of `verify`."""

import textwrap
from dataclasses import dataclass

from treesurr.endpoint.text import harmless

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
