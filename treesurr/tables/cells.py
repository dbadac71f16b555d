"""Columns of cells become numbers where nothing is lost by it, and otherwise stay text."""

import re
import string
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.errors import caution
from treesurr.tables.columns import are_dotted_names, is_number, split_limit, twins
from treesurr.tables.layout import (
    Cells,
    Evidence,
    Example,
    Grid,
    Layout,
    Positions,
    as_plain,
    decimal_marks,
    is_numeral,
    mark_shown,
    spelt,
)
from treesurr.tables.options import ReadOptions
from treesurr.tables.words import MISSING_WORDS, normalized, side_of_limit

# --------------------------------------------------------------------------------------------------
# Short cuts for ordinary columns of a text file. Each gives None at the least doubt.
#
# A column is `cells[positions]`. The rules themselves are below, and the result is the same.
# --------------------------------------------------------------------------------------------------

_LEADING_ZERO = re.compile(rb"\n0\d")
_STAYS_TEXT = re.compile(r"0\d|\d{16,}$")
_USUAL_GAPS = dict.fromkeys(("", ".", "NA", "NaN"), "nan")
_IN_NUMBERS = b"0123456789.+-eENAa"
_IN_WORDS = f"{string.ascii_letters}{string.digits}-_/:".encode()
_SAMPLE = 1000


def plain_numbers(
    positions: Positions, cells: Cells, decimal: str | None
) -> tuple[pd.Series, int | None] | None:
    """The numbers and, if any has a point, a row which proves that it is the decimal mark."""
    if not len(cells) or not (is_number(cells[0]) or cells[0] in _USUAL_GAPS):
        return None
    if _STAYS_TEXT.match(cells[0]):
        return None
    joined, values = _joined(cells, _IN_NUMBERS), _floats(cells.tolist())
    if joined is None or values is None or _LEADING_ZERO.search(joined.translate(None, b"+-")):
        return None
    is_known = ~np.isnan(values)
    if (np.abs(values) >= 1e15).any() or not set(cells[~is_known]) <= _USUAL_GAPS.keys():
        return None
    if _has_twins(cells[is_known], values[is_known]) and _all_differ(positions, is_known):
        return None
    if b"." not in joined:
        is_whole = is_known.all() and b"e" not in joined and b"E" not in joined
        return pd.Series((values.astype(np.int64) if is_whole else values)[positions]), None
    if twins(cells, values):
        return None
    shown = map(mark_shown, cells[positions[:_SAMPLE]])
    row = next((row for row, mark in enumerate(shown) if mark == "."), None)
    return None if row is None or decimal == "," else (pd.Series(values[positions]), row)


def plain_words(positions: Positions, cells: Cells, missing: frozenset[str]) -> pd.Series | None:
    """A column of labels or identifiers in which no cell needs trimming or respelling."""
    first = cells[0] if len(cells) else ""
    if first.lower() in missing or (is_number(first) and not _STAYS_TEXT.match(first)):
        return None
    if (joined := _joined(cells, _IN_WORDS)) is None:
        return None
    if min(map(len, cells.tolist())) <= max(map(len, missing)):
        is_missing = map(missing.__contains__, joined.lower().decode().split("\n")[1:])
        cells = np.where(np.fromiter(is_missing, bool, len(cells)), np.array(None), cells)
    return pd.Series(pd.Series(cells).array.take(positions))


def _joined(cells: Cells, allowed: bytes) -> bytes | None:
    """Each cell after a line end, if the cells hold only the allowed characters."""
    joined = ("\n" + "\n".join(cells.tolist())).encode()
    return joined if len(joined.translate(None, allowed)) == len(cells) else None


def _floats(texts: list[str]) -> Floats | None:
    for spelling in (texts, map(_USUAL_GAPS.get, texts, texts)):
        try:
            return np.fromiter(map(float, spelling), float, len(texts))
        except ValueError:
            continue
    return None


def _has_twins(cells: Cells, values: Floats) -> bool:
    """Whether the cells all differ although some of their values do not, as with 1.1 and 1.10."""
    ordered = np.sort(values)
    if not (ordered[1:] == ordered[:-1]).any():
        return False
    return all(len(set(some)) == len(some) for some in (cells[:_SAMPLE], cells))


def _all_differ(positions: Positions, is_known: np.ndarray) -> bool:
    return bool(is_known[positions].sum() == is_known.sum())


# --------------------------------------------------------------------------------------------------
# Columns of cells become numbers where nothing is lost by it, and otherwise stay text.
# --------------------------------------------------------------------------------------------------

_IDENTIFIER = re.compile(r"[+-]?(?:0\d|\d{16,}$)")  # a float would drop zeros, or change digits
_TEST_CODES = re.compile(r"PARAMCD|\w\wTESTCD", re.I)  # CDISC's, in which NA is sodium


@dataclass(frozen=True)
class _Column:
    """A column as its distinct cells, each read once. None is a missing cell.

    With `has_limits`, the number in a cell such as "<0,5" is read and respelt like any other.
    """

    name: str
    positions: Positions
    cells: list[str | float | None]
    has_limits: bool = False

    @classmethod
    def of(
        cls, name: str, positions: Positions, cells: Cells, missing: frozenset[str]
    ) -> "_Column":
        codes, distinct = pd.factorize(cells)
        trimmed = (cell.strip() if isinstance(cell, str) else cell for cell in distinct)
        kept = [None if normalized(cell) in missing else cell for cell in trimmed]
        return cls(name, codes[positions], kept)

    @cached_property
    def is_mostly_numbers(self) -> bool:
        counts = np.bincount(self.positions, minlength=len(self.cells))
        present = np.array([cell is not None for cell in self.cells], dtype=bool)
        numeric = np.array([_is_measurement(cell) for cell in self.cells], dtype=bool)
        return bool(2 * counts[numeric].sum() >= counts[present].sum())

    def evidence(self, rows: Grid) -> Evidence:
        first: dict[str, int] = {}
        for index, cell in enumerate(self.cells if self.is_mostly_numbers else ()):
            # "1,234" is in doubt in more files than "1.234" is, so it is the one to keep.
            mark = mark_shown(self._parts(cell)[1]) if isinstance(cell, str) else None
            if mark and (
                mark not in first
                or (mark == "?" and "," in str(cell) and "," not in str(self.cells[first[mark]]))
            ):
                first[mark] = index
        return {
            mark: _example(self.name, str(self.cells[i]), rows, int((self.positions == i).argmax()))
            for mark, i in first.items()
        }

    def as_text(self) -> pd.Series:
        return self._spread([None if cell is None else spelt(cell) for cell in self.cells])

    def typed(self, decimal: str) -> pd.Series:
        """Numbers that merge two spellings have those in `attrs["merged"]`."""
        texts = [None if cell is None else self._respelt(cell, decimal) for cell in self.cells]
        present = [text for text in texts if text is not None]
        if not all(map(is_number, present)) or any(map(_IDENTIFIER.match, present)):
            return self._spread(texts)
        values = np.array([np.nan if text is None else float(text) for text in texts])
        merged = twins(np.array(texts, dtype=object), values)
        values = values[self.positions]
        known = values[~np.isnan(values)]
        if len(known) == len(set(present)) > len(set(known)) or are_dotted_names([*{*present}]):
            return self._spread(texts)  # subjects or clinics 1.1 and 1.10
        is_whole = len(known) == len(values) and all(t.lstrip("+-").isdigit() for t in present)
        numbers = pd.Series(values.astype(np.int64) if is_whole else values)
        numbers.attrs = {"merged": merged} if merged else {}
        return numbers

    def _respelt(self, cell: str | float, decimal: str) -> str:
        """Among words, a cell is respelt only if it would pass for a number that it is not."""
        if isinstance(cell, str) and (self.is_mostly_numbers or is_number(cell)):
            sign, rest = self._parts(cell)
            return sign + (as_plain(rest, decimal) or as_plain(rest.replace(",", "?"), ".") or rest)
        return spelt(cell)

    def _parts(self, cell: str) -> tuple[str, str]:
        return split_limit(cell) if self.has_limits else ("", cell)

    def _spread(self, texts: list[str | None]) -> pd.Series:
        return pd.Series(pd.Series(texts).array.take(self.positions))


def _is_measurement(cell: str | float | None) -> bool:
    if isinstance(cell, str):
        return is_numeral(cell.lstrip("<>≤≥= ")) or side_of_limit(cell) is not None
    return cell is not None


def _example(name: str, text: str, rows: Grid, row: int) -> Example:
    return Example(text, f'column "{name}" on {rows.unit} {rows.lines[row]}')


def table_of(layout: Layout, options: ReadOptions, delimiter: str | None) -> pd.DataFrame:
    """The table that the layout holds. `delimiter` is None for a sheet.

    `attrs["blanked"]` has, by column, the words declared as missing that it held.
    """
    rows = layout.rows
    if options.text is True:
        columns = {index: pd.Series(_unchanged(rows.column(index))) for index in layout.names}
    else:
        columns = _typed_columns(layout, options, delimiter)
    table = pd.DataFrame({index: columns[index] for index in layout.names}, copy=False)
    table.columns = pd.Index(layout.names.values())
    table.attrs = {"blanked": _words_held(layout, options)}
    named = {name: columns[index].attrs for index, name in layout.names.items()}
    if merged := {name: attrs["merged"] for name, attrs in named.items() if attrs}:
        table.attrs["merged"] = merged
    if len(rows) and rows.lines[-1] - rows.lines[0] == len(rows) - 1:
        table.attrs["first_line"] = int(rows.lines[0])
    return table


def _words_held(layout: Layout, options: ReadOptions) -> dict[str, list[str]]:
    return {
        name: sorted(words.intersection(map(normalized, {*layout.rows.coded_column(index)[1]})))
        for index, name in layout.names.items()
        if (words := options.missing_words(name, layout.names.values()))
    }


def _unchanged(cells: Cells) -> list[str]:
    return [cell if isinstance(cell, str) else spelt(cell) for cell in cells.tolist()]


def _typed_columns(
    layout: Layout, options: ReadOptions, delimiter: str | None
) -> dict[int, pd.Series]:
    rows, is_sheet = layout.rows, delimiter is None
    done, waiting, kept, evidence = {}, {}, [], {}
    for index, name in layout.names.items():
        positions, cells = rows.coded_column(index)
        usual = MISSING_WORDS - {"na"} if _TEST_CODES.fullmatch(name) else MISSING_WORDS
        missing = usual | options.missing_words(name, layout.names.values())
        if options.is_text(name, layout.names.values()):
            kept.append(_Column.of(name, positions, cells, frozenset({""})))
            done[index] = kept[-1].as_text()
        elif not is_sheet and (plain := plain_numbers(positions, cells, options.decimal)):
            done[index], row = plain
            if row is not None:
                evidence[index] = {
                    ".": _example(name, rows.take([row]).column(index)[0], rows, row)
                }
        elif not is_sheet and (words := plain_words(positions, cells, missing)) is not None:
            done[index] = words
        else:
            column = _Column.of(name, positions, cells, missing)
            waiting[index] = replace(column, has_limits=options.limits is not None)
            evidence[index] = waiting[index].evidence(rows)
    marks = decimal_marks(rows.path.name, list(evidence.values()), options.decimal, delimiter)
    for index, mark in zip(evidence, marks, strict=True):
        if index in waiting:
            done[index] = waiting[index].typed(mark)
    for column in kept if "," in marks else ():
        if (doubtful := column.evidence(rows).get("?")) and is_number(doubtful.text):
            caution("decimal-mark-in-text", file=rows.path.name, cell=doubtful)
    return done
