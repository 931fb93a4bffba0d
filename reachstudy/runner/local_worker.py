"""A worker of the local cluster. It loads the engine while the scheduler starts."""

import asyncio
import gc
import logging
import sys
from importlib import import_module

from reachstudy.runner.processes import die_with_parent


async def _serve(address: str, scratch: str) -> None:
    from distributed import Worker

    worker = await Worker(
        address,
        nthreads=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=scratch,
        memory_limit=0,  # tasks are sized to fit, and a paused worker would stall the sweep
        silence_logs=logging.CRITICAL,
    )
    await worker.finished()


def main() -> None:
    gc.disable()  # imports make many objects and no garbage
    import_module("distributed")
    import_module("reachstudy.runner.tasks").warm_up()
    gc.freeze()
    gc.enable()
    address = sys.stdin.readline().strip()
    die_with_parent()
    if address:
        logging.disable()
        asyncio.run(_serve(address, sys.argv[1]))


if __name__ == "__main__":
    main()
