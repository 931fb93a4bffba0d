"""The local cluster's workers. One process loads everything, once, and forks them.

Dask's Nanny would load everything again in each, which adds a ninth to a million-run study.

This reads their number, the scheduler's address and a scratch folder from standard input. It
replaces workers that die, and ends them all when that input closes, however the parent ends.
"""

import asyncio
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

_FAILURES_EACH = 3


async def _serve(address: str, scratch: str) -> None:
    from distributed import Worker

    worker = await Worker(
        address,
        name=os.getpid(),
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
    for module in ("distributed", sys.argv[1]):
        import_module(module)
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
