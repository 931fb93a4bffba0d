"""A task's way to the client: to say what it is doing, and to get files that its machine lacks."""

import shutil
import threading
import time
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil

from reachstudy.internals import is_cancelled
from reachstudy.usercode.site import Site

_ASK_AGAIN_SECONDS = 30
# By path: a file's permissions and bytes, or None for a folder.
Parcel = dict[Path, tuple[int, bytes] | None]
_lock = threading.Lock()
_held: dict[str, dict[tuple[Path, bool], dict[Path, Path | None]]] = {}  # by sweep and request


class Unwanted(Exception):
    """The client has cancelled the task, or is gone."""


def _worker() -> Any:
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:  # a trial, in the client's own process
        return None


def worker_name() -> str:
    return f"worker {worker.address}" if (worker := _worker()) else "a worker"


def tell(sweep: str, **message: Any) -> None:
    if worker := _worker():
        sender = {"worker": worker.address, "task": worker.get_current_task()}
        uptime = time.time() - psutil.Process().create_time()
        worker.log_event(sweep, message | sender | {"uptime": uptime})


def stop_if_unwanted() -> None:
    if (worker := _worker()) and is_cancelled(worker):
        raise Unwanted


def fetch(sweep: str, path: Path, lists: bool) -> dict[Path, Path | None]:
    """On a worker: where its copies of a file, or of a folder's files, are. It asks only once."""
    with _lock:
        held, ask_at = _held.setdefault(sweep, {}), 0.0
        while (path, lists) not in held:
            if time.monotonic() >= ask_at:
                tell(sweep, wants=str(path), lists=lists)
                ask_at = time.monotonic() + _ASK_AGAIN_SECONDS
            stop_if_unwanted()
            time.sleep(0.005)
        return held[path, lists]


def pack(site: Site, path: Path, lists: bool) -> Parcel:
    """On the client."""
    parcel: Parcel = {}
    for each in [path, *(path.iterdir() if lists and path.is_dir() else ())]:
        if site.may_send(each) and each.exists():
            parcel[each] = (each.stat().st_mode, each.read_bytes()) if each.is_file() else None
    return parcel


def _store(sweep: str, worker: Any) -> Path:
    return Path(worker.local_directory, sweep)


def receive(sweep: str, request: tuple[Path, bool], parcel: Parcel, dask_worker: Any) -> None:
    places: dict[Path, Path | None] = dict.fromkeys(parcel)
    _store(sweep, dask_worker).mkdir(exist_ok=True)
    for path, content in parcel.items():
        if content:
            places[path] = file = _store(sweep, dask_worker) / uuid4().hex
            file.write_bytes(content[1])
            file.chmod(content[0] & 0o700)
    held = _held.setdefault(sweep, {})
    held |= {(path, False): {path: place} for path, place in places.items()} | {request: places}


def forget(sweep: str, dask_worker: Any) -> None:
    _held.pop(sweep, None)
    shutil.rmtree(_store(sweep, dask_worker), ignore_errors=True)
