"""The sandbox's own process: it does jobs with users' code, and answers through a pipe."""

import os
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
from reachstudy.usercode.keeping import keep_and_remove
from reachstudy.usercode.reads import Reads
from reachstudy.usercode.remote_files import Fetch, fill_on_demand
from reachstudy.usercode.site import Site
from reachstudy.usercode.workspace import Workspace


def _serve(pipe: Connection, scratch: Path) -> None:
    def fetch(path: Path, lists: bool) -> Any:
        pipe.send(("fetch", (path, lists)))
        return pipe.recv()

    (site, locks, is_shared), watch = pipe.recv(), None
    try:
        if site:
            watch = FileWatch(_open_workspace(scratch, site, is_shared, fetch), locks)
            usercode.AFTER_CALL.append(watch.unlock)
    except OSError as error:
        pipe.send(("refused", error.strerror or str(error)))
        return
    pipe.send(("ready", None))
    while job := pipe.recv():
        with watch.watching(job.code_key) if watch else nullcontext() as reads:
            job.do(_teller(pipe, reads))
        pipe.send(("done", None))


def _open_workspace(scratch: Path, site: Site, is_shared: bool, fetch: Fetch) -> Workspace:
    workspace, is_visible = Workspace(scratch, site), site.is_visible
    os.chdir(folder := site.cwd if is_shared else workspace.mirror(site.cwd))
    os.environ["PWD"] = str(folder)
    if not is_shared:
        usercode.PLACE_SOURCE.append(workspace.place_source)
        if is_visible:
            workspace.fill_from_disk()
        else:  # before NumPy is imported, which keeps its own reference to `open`
            fill_on_demand(workspace, fetch)
    return workspace


def _teller(pipe: Connection, reads: Reads | None) -> Callable[..., None]:
    told = None

    def tell(kind: str, value: Any = None) -> None:
        nonlocal told
        if kind == "item" and reads and (sizes := tuple(map(len, vars(reads).values()))) != told:
            pipe.send(("read", reads))  # now, since the next run may end this process
            told = sizes
        pipe.send((kind, value))

    return tell


def main() -> None:
    scratch = Path(sys.argv[2])
    end_with_parent(lambda: keep_and_remove(scratch))
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # from outside, so not the model's error
    os.set_inheritable(int(sys.argv[1]), False)
    with suppress(EOFError, ConnectionError):
        _serve(Connection(int(sys.argv[1])), scratch)


if __name__ == "__main__":
    main()
