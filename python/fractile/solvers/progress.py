"""Progress reports from a long fit to a listener, such as the command's status line."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[int, float], None]
"""A callback for the fit's passes or rounds so far, and its relative gap, which is 1 until there is a bound."""

_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Have the fits that this thread makes within the block report to `listener`, up to 20 times a second."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def report(steps: int, gap: float) -> None:
    """Tell the listener, if there is one, how far the current fit has come."""
    if listener := _LISTENER.get():
        listener(steps, gap)
