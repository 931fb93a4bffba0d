"""The local cluster's workers. One process loads everything, once, and forks them.

It reads their number, the scheduler's address and a scratch folder from standard input. It replaces
workers that die, and ends them all when that input closes, which it does however the parent ends.
"""

import asyncio
import gc
import json
import logging
import os
import select
import shutil
import signal
import sys
import traceback
import warnings
from importlib import import_module

from reachstudy.engine.batch import load_compiler
from reachstudy.runner.local_pool import LIGHT_MONITORING

_FAILURES_EACH = 3


async def _serve(address: str, scratch: str) -> None:
    import dask
    from distributed import Worker

    dask.config.set(LIGHT_MONITORING)
    worker = await Worker(
        address,
        nthreads=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=scratch,
        memory_limit=0,  # tasks are sized to fit, and a paused worker would stall the sweep
    )
    await worker.finished()


def _fork_worker(address: str, scratch: str) -> None:
    # The only threads can be those of a BLAS that the user asked for, and it prepares for forks.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if os.fork():
            return
    try:
        asyncio.run(_serve(address, scratch))
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def main() -> None:
    gc.disable()  # imports make many objects and no garbage
    for module in ("distributed", "reachstudy.runner.tasks"):
        import_module(module)
    # Numba would import SciPy's BLAS, which is slow to load and which we never compile against.
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]
    load_compiler()
    del sys.modules["scipy.linalg"]
    gc.freeze()
    gc.enable()
    logging.disable()
    if not (order := sys.stdin.readline()):
        return
    count, address, scratch = json.loads(order)
    for _ in range(count):
        _fork_worker(address, scratch)
    failures = 0
    while failures <= _FAILURES_EACH * count and not select.select([sys.stdin], [], [], 0.2)[0]:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid:
            failures += os.waitstatus_to_exitcode(status) > 0
            _fork_worker(address, scratch)
    shutil.rmtree(scratch, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
