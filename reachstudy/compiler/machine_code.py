"""Machine code that is compiled once for an installation and a kind of CPU.

Numba's own cache misses edits in other files, is not locked, and fails where nothing is writable.
"""

import hashlib
import logging
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from llvmlite import binding
from numba import config

from reachstudy import cache
from reachstudy.clock import preparing
from reachstudy.compiler import LOCK


def cpu() -> tuple[str, str]:
    """The name and features that Numba compiles for, so NUMBA_CPU_NAME governs all our code."""
    name, features = vars(config)["CPU_NAME"], vars(config)["CPU_FEATURES"]
    return (
        binding.get_host_cpu_name() if name is None else name,
        binding.get_host_cpu_features().flatten() if features is None else features,
    )


def _for_this_cpu(name: str) -> str:
    return f"{name}-{hashlib.sha256(repr(cpu()).encode()).hexdigest()[:8]}"


def remembered(name: str, module: str, object_code: Callable[[], bytes]) -> bytes:
    with preparing():
        found = cache.remembered(_for_this_cpu(name), [module], lambda: object_code().hex())
    return bytes.fromhex(found)


def load(
    name: str, functions: Sequence[Any], call_each: Callable[[], object], notice: str = ""
) -> None:
    """The `notice` is given if they have to be compiled."""
    modules = [function.__module__ for function in functions]
    with preparing(), LOCK, cache.entry(_for_this_cpu(name), modules) as folder:
        if notice and not (folder and any(folder.iterdir())):
            logging.getLogger("reachstudy").info(notice)
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            for function in functions if folder else ():
                with suppress(RuntimeError):
                    function.enable_caching()
        finally:
            config.CACHE_DIR = usual
        is_kept = True
        for _ in range(1 + len(functions)):
            try:
                call_each()
                break
            except OSError:  # that function is compiled all the same
                is_kept = False
        if folder and not is_kept:
            shutil.rmtree(folder, ignore_errors=True)
