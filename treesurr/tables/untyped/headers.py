"""Column names on several rows, as where each visit is written once above its measurements."""

from collections.abc import Sequence
from itertools import zip_longest

from treesurr.errors import TreesurrError
from treesurr.tables.options import option
from treesurr.tables.untyped.grid import Grid
from treesurr.tables.words import normalized


def joined_names(grid: Grid, rows: Sequence[int]) -> list[str]:
    """Each column's cells in these rows, joined by spaces: "Week 12 crp".

    Where no merged cells say how far an upper name reaches, it reaches to the next one, or to a
    column that has no name beneath.
    """
    names = []
    above = [""] * (len(rows) - 1)
    for *upper, own in zip_longest(*map(grid.row, rows), fillvalue=""):
        first_new = next((at for at, cell in enumerate(upper) if cell), len(upper))
        if own and not grid.is_merged:
            upper[:first_new] = above[:first_new]
        above = upper if own else [""] * len(upper)
        names.append(" ".join(dict.fromkeys(filter(None, (*upper, own)))))
    return names


def check_one_row_names(grid: Grid, header: int) -> None:
    """Refuse names that repeat, if the row above them tells them apart."""
    own = [name for name in grid.row(header) if name]
    keys = list(map(normalized, own))
    both = [normalized(name) for name in joined_names(grid, [header - 1, header]) if name]
    if len(set(keys)) < len(keys) and len(set(both)) == len(both):
        repeated = next(name for at, name in enumerate(own) if keys[at] in keys[:at])
        raise TreesurrError(
            f'"{grid.path}" has two columns named "{repeated}", under {grid.quote(header - 1)}. '
            + both_rows(grid, header)
        )


def both_rows(grid: Grid, lower: int) -> str:
    """The suggestion to take the names from this row and the one above."""
    first, second = grid.lines[lower - 1 : lower + 1]
    return (
        f"If the names take both {grid.unit}s, give {first},{second} to {option('header_row')}, "
        f"as in header_row = [{first}, {second}]."
    )
