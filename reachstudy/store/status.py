"""The state of a results folder, from its ledger and checksums."""

from collections import Counter
from pathlib import Path
from typing import Any

from reachstudy.store.folder import Folder
from reachstudy.store.lock import is_locked


def folder_status(folder: Path) -> dict[str, Any]:
    running = is_locked(folder)
    results = Folder(folder)
    damage = results.contents.damage()
    for fault in damage:
        if fault.part:
            results.contents.parts.pop(fault.part.name, None)
    schemes: dict[str, Counter[str]] = {scheme: Counter() for scheme in results.schemes}
    for part in results.parts():
        schemes[part.scheme].update(part.statuses)
    unfinished = "running" if running else "incomplete" if results.missing else "complete"
    return {
        "state": "damaged" if damage else unfinished,
        "planned": len(results) + results.missing,
        "stored": len(results),
        "missing": results.missing,
        "statuses": dict(results.contents.statuses),
        "schemes": {scheme: dict(counts) for scheme, counts in schemes.items()},
        "damaged": [{"file": fault.file, "fault": fault.fault} for fault in damage],
    }
