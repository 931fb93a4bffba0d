"""A progress bar for a sweep that is started from a notebook."""

import sys
import time
from collections.abc import Callable
from typing import Any

_SECONDS_BETWEEN_UPDATES = 0.25


def notebook_progress() -> Callable[[int, int], None] | None:
    ipython = sys.modules.get("IPython")
    if not hasattr(ipython and ipython.get_ipython(), "kernel"):
        return None
    from IPython.display import display

    handle: Any = None
    due = 0.0

    def report(stored: int, planned: int) -> None:
        nonlocal handle, due
        if time.monotonic() >= due or stored == planned:
            words = f"{stored:,} of {planned:,} runs"
            bar = f'<progress value="{stored}" max="{planned}"></progress> {words}'
            shown = {"text/html": bar, "text/plain": words}
            if handle:
                handle.update(shown, raw=True)
            else:
                handle = display(shown, raw=True, display_id=True)
            due = time.monotonic() + _SECONDS_BETWEEN_UPDATES

    return report
