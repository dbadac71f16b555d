"""How wide text is, and where to break it, without having a font to measure.

The reader's browser chooses the font of an SVG, so widths are estimated for a broad serif face.
"""

import unicodedata

# Typst carries the first. The others are about as narrow, and come with the common systems.
FONT_FAMILIES = "Libertinus Serif,Times New Roman,Times,Liberation Serif,serif"

_BOLD_FACTOR = 1.1
_EMS = {
    **dict.fromkeys(" .,:;'|ijl", 0.32),
    **dict.fromkeys('!"()[]/\\-ftrIJ', 0.42),
    **dict.fromkeys("abcdeghknopqsuvxyz?*_", 0.58),
    **dict.fromkeys("0123456789", 0.62),
    **dict.fromkeys("ABCDEFGHKLNOPQRSTUVXYZ", 0.76),
    **dict.fromkeys("w<>=+−×≤≥&#~^", 0.84),
}
_OTHER_EMS = 1.02


def text_width(text: str, size: float, *, bold: bool = False) -> float:
    """The room, in points, that one line needs."""
    letters = map(_base_letter, text)
    ems = sum(_EMS.get(letter, _OTHER_EMS) for letter in letters if letter)
    return ems * size * (_BOLD_FACTOR if bold else 1)


def wrap(text: str, room: float, size: float, *, bold: bool = False) -> list[str]:
    """Lines no wider than `room` points, broken at spaces, and inside a word only if need be."""

    def fits(line: str) -> bool:
        return text_width(line, size, bold=bold) <= room

    lines = [""]
    for word in filter(None, text.split(" ")):
        if fits(joined := f"{lines[-1]} {word}".lstrip(" ")):
            lines[-1] = joined
            continue
        lines.append("")
        for letter in word:
            if not fits(lines[-1] + letter):
                lines.append("")
            lines[-1] += letter
    return [line for line in lines if line]


def _base_letter(letter: str) -> str:
    """An accent adds no width."""
    return "" if unicodedata.combining(letter) else unicodedata.normalize("NFD", letter)[0]
