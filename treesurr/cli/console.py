"""Results go to standard output; progress, cautions and refusals to standard error."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TextIO

import typer

import treesurr
from treesurr import progress
from treesurr.errors import TreesurrError, TreesurrWarning

# How often a log, unlike a terminal, is told how far a stage has come.
LOG_SECONDS = 10.0


class _Messenger:
    """Shows progress as a spinner on a terminal and as lines in a log, and each caution once."""

    def __init__(self) -> None:
        self.spinner: Any = None
        self.told: set[str] = set()
        self.last_line = time.monotonic()

    def report(self, stage: str, done: float | None) -> None:
        line = f"{stage}…" + (f" {done:.0%}" if done else "")
        if is_terminal(sys.stderr):
            self._spin(line)
        elif stage not in self.told or time.monotonic() - self.last_line > LOG_SECONDS:
            self.told.add(stage)
            self.last_line = time.monotonic()
            tell(line)

    def _spin(self, line: str) -> None:
        # Imported here, since most commands end in less time than a spinner is worth.
        from rich.console import Console
        from rich.status import Status
        from rich.text import Text

        self.spinner = self.spinner or Status("", console=Console(stderr=True))
        self.spinner.update(Text(line))
        self.spinner.start()

    def stop(self) -> None:
        if self.spinner:
            self.spinner.stop()

    def warn(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in self.told:
            self.told.add(str(message))
            kind = "Caution" if issubclass(category, TreesurrWarning) else category.__name__
            tell(f"{kind}: {message}")


def tell(message: str) -> None:
    """Write a line to standard error. Users' text cannot steer the terminal."""
    print(
        "".join(c if c.isprintable() or c == "\n" else "\ufffd" for c in message), file=sys.stderr
    )


def is_terminal(stream: TextIO) -> bool:
    """Whether someone watches the stream. Windows says that NUL is a terminal, of no size."""
    try:
        if sys.platform == "win32":
            os.get_terminal_size(stream.fileno())
    except OSError:
        return False
    return stream.isatty()


def streams_are_one() -> bool:
    """Whether standard output and standard error go to one place, as after `2>&1`."""
    if is_terminal(sys.stdout) and is_terminal(sys.stderr):
        return True
    try:
        if sys.platform == "win32":  # where every pipe has the same device and number
            import ctypes
            import msvcrt

            handles = (msvcrt.get_osfhandle(each.fileno()) for each in (sys.stdout, sys.stderr))
            same = ctypes.WinDLL("kernelbase").CompareObjectHandles
            return bool(same(*map(ctypes.c_void_p, handles)))
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except OSError:  # A stream in memory is no file.
        return False


@contextmanager
def working(scheduler: str | None = None) -> Iterator[None]:
    """Do a command's work, on a cluster if one is named. A refusal ends the command."""
    messenger = _Messenger()
    try:
        with warnings.catch_warnings(), progress.listening(messenger.report):
            warnings.simplefilter("always", TreesurrWarning)
            warnings.showwarning = messenger.warn
            try:
                with treesurr.cluster(scheduler) if scheduler is not None else nullcontext():
                    yield
            finally:
                messenger.stop()
    except TreesurrError as error:
        tell(f"Error: {error}")
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        tell("Stopped.")
        raise typer.Exit(130) from None
