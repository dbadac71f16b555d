"""Results as aligned text and as JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The rows as lines, with the first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
    )


def as_json(content: Mapping[str, Any]) -> dict[str, Any]:
    """In JSON's types. A number that is missing or infinite is None."""
    return dict(json.loads(json.dumps(content), parse_constant=lambda _: None))
