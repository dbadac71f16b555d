"""Refusals and cautions, and the wording that they share."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from pathlib import Path
from typing import Any, Self

_PACKAGE = str(Path(__file__).parent)
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class TreesurrError(ValueError):
    """A request that cannot be met. The message says what, where and what to do."""


class TreesurrWarning(UserWarning):
    """A caution: the result stands, but the user should know something about it."""


class Weight(IntEnum):
    """How much a caution should count with someone who must decide on an endpoint."""

    NOTE = 0  # says nothing against this endpoint
    USUAL = 1  # that of a plain string
    BIAS = 2  # the estimated effects may be wrong, so they cannot support an endpoint
    FAULT = 3  # the endpoint falls short
    FATAL = 4  # it must not be used

    def of(self, message: str) -> str:
        """The message, carrying this weight: `caution(Weight.FATAL.of("…"))`."""
        return _Weighted(message, self)


class _Weighted(str):
    weight: Weight

    def __new__(cls, message: str, weight: Weight = Weight.USUAL) -> Self:
        weighted = super().__new__(cls, message)
        weighted.weight = weight
        return weighted


def weight_of(message: str) -> Weight:
    """A caution's weight. One that was read from a record has the usual weight."""
    return message.weight if isinstance(message, _Weighted) else Weight.USUAL


def by_weight(*messages: str) -> tuple[str, ...]:
    """Each caution once, the weightiest first, and otherwise as they came."""
    return tuple(sorted(dict.fromkeys(messages), key=weight_of, reverse=True))


def caution(*messages: str) -> None:
    """Tell the user each message as a `TreesurrWarning`, attributed to the user's own line."""
    collector = _collector.get()
    for message in messages:
        if collector is None:
            warnings.warn(message, TreesurrWarning, stacklevel=_depth_of_caller())
        elif message not in collector:
            collector.append(message)


def _depth_of_caller() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return depth


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather the block's cautions instead of telling them: for the record, or to drop a refit's."""
    collector: list[str] = []
    token = _collector.set(collector)
    try:
        yield collector
    finally:
        _collector.reset(token)


@contextmanager
def holding() -> Iterator[list[str]]:
    """Gather the block's cautions, and tell those still in the list when it ends or fails."""
    held: list[str] = []
    try:
        with collecting() as held:
            yield held
    finally:
        caution(*held)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Write "1 row" or "2,687 rows"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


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
