"""All that we take from libraries without their promise. A test names the versions tried."""

import dis
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

# Numba counts references to every array that a function is given, and the counts take longer than
# a small problem's arithmetic. A function with this option may not allocate.
WITHOUT_REFERENCE_COUNTS = {"_nrt": False}


@contextmanager
def for_short_loops(numba_config: Any, llvm: Any) -> Iterator[None]:
    """LLVM unrolls and vectorises for long loops. Short ones pay for the tests around them, and it
    takes twice as long to compile. Numba has no switch for the unrolling."""
    usual = numba_config.OPT, numba_config.LOOP_VECTORIZE, llvm.create_pipeline_tuning_options

    def without_unrolling(*arguments: Any, **keywords: Any) -> Any:
        options = usual[2](*arguments, **keywords)
        options.loop_unrolling = False
        return options

    numba_config.OPT, numba_config.LOOP_VECTORIZE = type(usual[0])(1), 0
    llvm.create_pipeline_tuning_options = without_unrolling
    try:
        yield
    finally:
        numba_config.OPT, numba_config.LOOP_VECTORIZE, llvm.create_pipeline_tuning_options = usual


def with_volatile_accesses(llvm_text: str) -> str:
    """Each store, and each load named "reread". llvmlite's builder has no word for volatile."""
    return re.sub(r'( store|"reread[.\d]*" = load) ', r"\1 volatile ", llvm_text)


def is_cancelled(dask_worker: Any) -> bool:
    """The task of this thread. Dask lets one run on, and tells it nothing."""
    task = dask_worker.state.tasks.get(dask_worker.get_current_task())
    return not task or task.state == "cancelled"


def exception_table(code: CodeType) -> list[Any]:
    """Entries with the `start` and `end` of some bytecode, and the `target` that handles it."""
    return dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
