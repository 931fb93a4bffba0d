"""The sandbox's own process: it does jobs with users' code, and answers through a pipe."""

import os
import shutil
import signal
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from reachstudy.processes import end_with_parent
from reachstudy.usercode import code as usercode
from reachstudy.usercode.file_watch import FileWatch
from reachstudy.usercode.reads import Reads
from reachstudy.usercode.workspace import Workspace


def _serve(pipe: Connection, scratch: Path) -> None:
    def fetch(path: Path, lists: bool) -> Any:
        pipe.send(("fetch", (path, lists)))
        return pipe.recv()

    site, locks = pipe.recv()
    watch = None
    if site:
        workspace, is_remote = Workspace(scratch, site), not site.is_visible
        os.chdir(workspace.cwd)
        if is_remote:  # before NumPy is imported, which keeps its own reference to `open`
            workspace.fill_on_demand(fetch)
            usercode.MIRROR.append(scratch)
        else:
            workspace.fill_from_disk()
        watch = FileWatch(workspace, locks, is_remote)
        usercode.AFTER_CALL.append(watch.unlock)
    pipe.send(("ready", None))
    while job := pipe.recv():
        with watch.watching(job.code_key) if watch else nullcontext() as reads:
            job.do(_teller(pipe, reads))
        pipe.send(("done", None))
    if watch and not watch.is_remote:
        watch.workspace.keep_new_files()


def _teller(pipe: Connection, reads: Reads | None) -> Callable[..., None]:
    told = None

    def tell(kind: str, value: Any = None) -> None:
        nonlocal told
        if kind == "item" and reads and (sizes := tuple(map(len, reads))) != told:
            pipe.send(("read", reads))  # now, since the next run may end this process
            told = sizes
        pipe.send((kind, value))

    return tell


def main() -> None:
    scratch = Path(sys.argv[2])
    end_with_parent(lambda: shutil.rmtree(scratch, ignore_errors=True))
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # from outside, so not the model's error
    os.set_inheritable(int(sys.argv[1]), False)
    with suppress(EOFError, ConnectionError):
        _serve(Connection(int(sys.argv[1])), scratch)


if __name__ == "__main__":
    main()
