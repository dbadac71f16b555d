"""Progress of long work. The library reports it; whoever listens, if anyone, shows it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(stage: str, done: float | None = None) -> None:
    """Say what is being worked on and, if known, the share of it that is done."""
    listener = _listener.get()
    if listener is not None:
        listener(stage, done)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the reports made inside the block to `listener`; None mutes them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
