"""How a notebook gets an endpoint's picture, although drawing is the job of a later folder."""

from collections.abc import Callable
from typing import Any

# Given an endpoint, its SVG. `treesurr/__init__.py`, which knows every folder, supplies it.
draw: Callable[[Any], str] | None = None
