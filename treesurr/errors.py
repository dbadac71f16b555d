"""Refusals, and how cautions reach the user."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from treesurr.report.findings import Finding
from treesurr.report.findings import counted as counted
from treesurr.report.findings import listing as listing

_PACKAGE = str(Path(__file__).parent)
_collector: ContextVar[list[Finding] | None] = ContextVar("collector", default=None)


class TreesurrError(ValueError):
    """A request that cannot be met. The message says what, where and what to do."""


class TreesurrWarning(UserWarning):
    """A caution: the result stands, but the user should know something about it."""


def caution(code: str, /, **facts: Any) -> None:
    """Tell the user the finding that has this code in the catalogue, with these facts."""
    pass_on(Finding.of(code, **facts))


def pass_on(*findings: Finding) -> None:
    """Tell the user each finding as a `TreesurrWarning`, attributed to the user's own line."""
    collector = _collector.get()
    for finding in findings:
        if collector is None:
            warnings.warn(finding, TreesurrWarning, stacklevel=_depth_of_caller())
        elif finding not in collector:
            collector.append(finding)


def _depth_of_caller() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return depth


@contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Gather the block's cautions instead of telling them: for the record, or to drop a refit's."""
    collector: list[Finding] = []
    token = _collector.set(collector)
    try:
        yield collector
    finally:
        _collector.reset(token)


@contextmanager
def holding() -> Iterator[list[Finding]]:
    """Gather the block's cautions, and tell those still in the list when it ends or fails."""
    held: list[Finding] = []
    try:
        with collecting() as held:
            yield held
    finally:
        pass_on(*held)


def suggestion(word: str, known: Iterable[object], *, always_list: bool = False) -> str:
    """A sentence that offers the nearest known name, or else lists the names."""
    names = {str(name).casefold(): str(name) for name in known}
    nearest = difflib.get_close_matches(word.casefold()[:200], names, n=1)
    if nearest and not always_list:
        return f'Did you mean "{names[nearest[0]]}"?'
    return f"Choose from: {listing(names.values(), most=15)}." if names else "There are none."


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse a setting that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        quoted = ", ".join(f'"{choice}"' for choice in choices)
        raise TreesurrError(f"{name} must be one of {quoted}; got {value!r}.")


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, whole: bool = False
) -> None:
    """Refuse a setting that is not a finite (or whole) number from `low` to `high`."""
    kind = numbers.Integral if whole else numbers.Real
    number: Any = value if isinstance(value, kind) and not isinstance(value, bool) else math.nan
    if not (low <= number <= high and abs(number) < 1e300):
        span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        noun = "a whole number" if whole else "a number"
        wanted = noun if (low, high) == (-math.inf, math.inf) else f"{noun} {span}"
        raise TreesurrError(f"{name} must be {wanted}; got {value!r}.")
