"""A clock for the cost of runs."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Preparing(threading.local):
    seconds = 0.0


_preparing = _Preparing()


def working_seconds() -> float:
    """It stands still while this thread is `preparing`."""
    return time.perf_counter() - _preparing.seconds


@contextmanager
def preparing() -> Iterator[None]:
    """For loading and compiling, which are no part of a run's cost."""
    before = working_seconds()
    try:
        yield
    finally:
        _preparing.seconds += working_seconds() - before
