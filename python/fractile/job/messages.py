"""What a job has to say while it runs. The command prints all of it, and Python gets the warnings."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def tell(sentence: str, *, is_warning: bool = False) -> None:
    """Pass a sentence to the listener. If there is none, issue it as a warning if it is one."""
    if (listen := listener.get()) is not None:
        listen(sentence)
    elif is_warning:
        warnings.warn(sentence.removeprefix("warning: "), stacklevel=2)
