"""What the command line may assume about its process, and the little that a library may."""

import atexit
import codecs
import gc
import io
import sys
import unicodedata

may_fork = False

_SPELT = {
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "−": "-", "–": "-", "×": "x", "·": "*"},
    **{"±": "+/-", "→": "->", "∞": "inf", "√": "sqrt", "…": "...", "•": "*", "†": "+"},
    **{"“": '"', "”": '"', "’": "'", "′": "'", "Σ": "sum"},
}


def take_over() -> None:
    """Declare that this process does nothing but run one command."""
    global may_fork
    may_fork = sys.platform == "linux"
    # The libraries make a million objects as they load, and none of them is garbage.
    gc.set_threshold(2_000_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows would otherwise write a redirected "≤" in a code page that lacks it.
            stream.reconfigure(encoding="utf-8", errors="replace")


def spell_out_signs() -> None:
    """Have `print` write "<=" for "≤" where it would fail, as in Windows's code page 1252.

    Any other character that the stream's encoding lacks fails as before.
    """
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.closed:
        return
    if stream.errors not in ("strict", "surrogateescape") or "utf" in stream.encoding.lower():
        return
    otherwise = codecs.lookup_error(stream.errors)

    def spelt(error: UnicodeError) -> tuple[str | bytes, int]:
        if not isinstance(error, UnicodeEncodeError):
            raise error
        text = _in_ascii(error.object[error.start])
        return (text, error.start + 1) if text else otherwise(error)

    codecs.register_error(__name__, spelt)
    stream.reconfigure(errors=__name__)


def _in_ascii(sign: str) -> str | None:
    name, plain = unicodedata.name(sign, ""), unicodedata.normalize("NFKC", sign).replace("−", "-")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[3].lower()
    if "SUBSCRIPT" in name or "SUPERSCRIPT" in name:
        return f"^{plain}" if "SUPER" in name else plain
    return _SPELT.get(sign)
