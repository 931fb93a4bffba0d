"""A workspace on a machine that lacks the client's folders."""

import builtins
import io
import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

from reachstudy.usercode.workspace import Workspace

# From a path and whether to list it, what the client has: files in the worker's store, and folders.
Fetch = Callable[[Path, bool], dict[Path, Path | None]]


def fill_on_demand(workspace: Workspace, fetch: Fetch) -> None:
    """Without the client's folders: get each file when Python first asks for it."""
    asked: set[tuple[Path, bool]] = set()

    def place(name: Any, lists: bool = False, writes: bool = False) -> Any:
        if isinstance(name, int):
            return name
        absolute = os.path.abspath(os.fsdecode(name))  # noqa: PTH100
        path = Path(workspace.original(absolute) or "/")
        if not workspace.site.may_send(path):
            return name
        if (path, lists) not in asked:
            asked.add((path, lists))
            for found, held in fetch(path.parent if writes else path, lists).items():
                asked.add((found, False))
                (workspace.mirror(found).parent if held else workspace.mirror(found)).mkdir(
                    parents=True, exist_ok=True
                )
                if held and not os.path.lexists(workspace.mirror(found)):
                    workspace.copy(held, workspace.mirror(found))
        return name if absolute == str(workspace.mirror(path)) else str(workspace.mirror(path))

    def redirect(module: Any, name: str, lists: bool = False) -> None:
        function = getattr(module, name)

        @wraps(function)
        def redirected(file: Any = ".", *arguments: Any, **options: Any) -> Any:
            mode = options.get("mode", arguments[0] if arguments else "")
            if options.get("dir_fd") is None:
                file = place(file, lists, writes=isinstance(mode, str) and "w" in mode)
            return function(file, *arguments, **options)

        setattr(module, name, redirected)

    for module, name in ((builtins, "open"), (io, "open"), (os, "stat"), (os, "chdir")):
        redirect(module, name)
    redirect(os, "listdir", lists=True)
    redirect(os, "scandir", lists=True)
    for files in workspace.site.declared.values():
        for file in files:
            place(file)
