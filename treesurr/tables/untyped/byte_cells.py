"""The cells of a large text file, left as bytes: making a string of each is what takes the time."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from treesurr.arrays import Flags

Cells: TypeAlias = NDArray[np.object_]  # text or, where a sheet stores a number, a float
Positions: TypeAlias = NDArray[np.intp]

_WORD, _WIDEST, _SAMPLE = 8, 64, 1000
_MASKS = np.array([256**length - 1 for length in range(_WORD + 1)], dtype=np.uint64)
_NEWLINE = ord("\n")


@dataclass(frozen=True)
class PackedCells:
    """Cell i is the UTF-8 from `starts[i]` up to `ends[i]`. None holds a line end or a zero."""

    content: bytes  # with spare bytes at the end, so that a window can start at any cell
    starts: Positions
    ends: Positions

    @classmethod
    def of(cls, content: bytes, starts: Positions, ends: Positions) -> "PackedCells":
        """From the file's bytes and where its cells are."""
        return cls(content + bytes(_WIDEST), starts, ends)

    def __getitem__(self, which: Any) -> Cells:
        starts, ends = self.starts[which], self.ends[which]
        lengths = ends - starts
        width = int(lengths.max(initial=0)) + 1
        if width > _WIDEST or len(starts) < 100:
            spans = zip(starts.tolist(), ends.tolist(), strict=True)
            texts = [self.content[start:end].decode() for start, end in spans]
        else:
            windows = sliding_window_view(np.frombuffer(self.content, np.uint8), width)[starts]
            windows[np.arange(len(starts)), lengths] = _NEWLINE
            if lengths.min() + 1 < width:
                windows = windows[np.arange(width) <= lengths[:, None]]
            texts = str(windows.data, "utf-8").split("\n")
        return np.fromiter(texts, dtype=object, count=len(starts))

    def coded(self, which: Positions) -> tuple[Positions, Cells]:
        """`positions` and `cells` such that `cells[positions]` is `self[which]`."""
        starts = self.starts[which]
        lengths = self.ends[which] - starts
        width = int(lengths.max(initial=0))
        if width > _WIDEST or (width > _WORD and len(set(self[which[:_SAMPLE]])) > _SAMPLE / 2):
            return np.arange(len(which)), self[which]
        # Eight bytes are one integer, and equal integers are found quickly.
        words = np.ndarray(len(self.content) - _WORD + 1, "<u8", self.content, strides=(1,))
        positions = pd.factorize(words[starts] & _MASKS[lengths.clip(max=_WORD)])[0]
        for offset in range(_WORD, width, _WORD):
            word = words[starts + offset] & _MASKS[(lengths - offset).clip(0, _WORD)]
            positions = pd.factorize(positions * len(which) + pd.factorize(word)[0])[0]
        examples = np.empty(positions.max(initial=-1) + 1, dtype=np.intp)
        examples[positions] = which
        return positions, self[examples]

    def begin_visibly(self, which: Positions) -> Flags:
        """Which cells begin with a visible ASCII character, and so are surely not blank."""
        starts = self.starts[which]
        first = np.frombuffer(self.content, np.uint8)[starts]
        return (first > ord(" ")) & (first <= ord("~")) & (starts < self.ends[which])
