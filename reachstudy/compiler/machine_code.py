"""Numba's functions, compiled once for an installation and a kind of CPU.

Numba's own cache misses edits in other files, is not locked, and fails where nothing is writable.
"""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from llvmlite import binding
from numba import config, types
from numba.extending import intrinsic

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


@intrinsic
def loops_are_short(typing_context: Any) -> Any:
    """Called in a function, it stops LLVM's unrolling, which slows loops of a few turns."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit


def load(name: str, functions: Iterable[Any], call_each: Callable[[], object]) -> None:
    kind = hashlib.sha256(repr(cpu()).encode()).hexdigest()[:8]
    with preparing(), LOCK, cache.entry(f"{name}-{kind}") as folder:
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            for function in functions if folder else ():
                with suppress(RuntimeError):
                    function.enable_caching()
        finally:
            config.CACHE_DIR = usual
        call_each()
