"""Carries the progress of long steps to whoever shows it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Counter = Callable[[int, int], None]
Listener = Callable[[str, int, int], None]

JOBS = "jobs"  # the label of the counter over a participant's jobs

_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Within the block, call ``listener(label, done, total)`` as steps advance."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def counter(label: str) -> Counter:
    """A ``progress`` argument for an array function."""

    def advance(done: int, total: int) -> None:
        for listener in _listeners:
            listener(label, done, total)

    return advance
