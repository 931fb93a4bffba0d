"""The studies under a folder, each in brief, from little more than its ledger."""

import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from reachstudy.engine.outcome import ENDED_AT_A_POINT
from reachstudy.errors import DamagedResults, ReachstudyError
from reachstudy.service.detached import log_tail
from reachstudy.store.folder import Folder
from reachstudy.store.ledger import LEDGER
from reachstudy.store.lock import holder, is_locked
from reachstudy.store.manifest import MANIFEST, SPARE
from reachstudy.store.parts import Part
from reachstudy.store.reading import read_part
from reachstudy.store.schema import DATASETS, has_status
from reachstudy.usercode.keeping import KEPT
from reachstudy.usercode.reads import stamp

Brief = dict[str, Any]
_CHECKED_BYTES = 2**24  # a larger folder's files are checked by their sizes alone
_SECONDS_FOR_THE_BEST = 0.2  # in one listing; the next goes on from there
_MOST_PROBLEMS = 3
_NAME = re.compile(r"(inputs/|answers/)?[\w-]+(\.parquet)?")


def find_studies(root: Path) -> dict[str, Path]:
    """By their paths from the root. Links and hidden folders are not followed."""
    found = {}
    for place, folders, files in os.walk(root):
        has_parts = LEDGER in files and (MANIFEST in files or "runs" in folders)
        if is_study := SPARE in files or has_parts:
            name = root.resolve().name if Path(place) == root else Path(place).relative_to(root)
            found[str(name)] = Path(place)
        is_closed = is_study or "pyvenv.cfg" in files or ".reachstudy-report" in files
        folders[:] = [] if is_closed else sorted(name for name in folders if name[0] != ".")
    return found


def checks_of(folder: Path) -> Path:
    return folder.resolve().with_name(f"{folder.resolve().name}.checks")


def _entries(folder: Path) -> Iterator[os.DirEntry[str]]:
    for entry in os.scandir(folder):
        yield entry
        if entry.is_dir(follow_symlinks=False) and entry.name != KEPT:
            with suppress(FileNotFoundError):
                yield from _entries(Path(entry))


def folder_stamp(folder: Path, root: Path | None) -> tuple[object, ...]:
    """It differs after any change to the results. With a root, they must lie within that."""
    found = []
    for entry in _entries(folder):
        is_special = not (entry.is_file() or entry.is_dir() or entry.is_symlink())
        if root and (
            is_special or (entry.is_symlink() and not Path(entry).resolve().is_relative_to(root))
        ):
            raise DamagedResults(f"{entry.name} is no plain file within the served folder")
        if entry.name.endswith((".parquet", ".json", ".jsonl")):
            found.append((entry.name, stamp(entry.path)))
    return tuple(sorted(found, key=str))


@lru_cache(maxsize=1024)
def opened(folder: Path, _: tuple[object, ...]) -> tuple[Folder, str]:
    """With its first damage, if any. The second argument is its stamp."""
    results = Folder(folder)
    contents, records = results.contents, results.manifest["problems"].values()
    names = [
        *contents.parts,
        *(r.get("inputs") for r in records),
        *(r.get("answers", {}).get("file") for r in records),
    ]
    if not all(map(_NAME.fullmatch, filter(None, names))):
        raise DamagedResults("it names a file outside itself")
    is_small = sum(part.size for part in results.parts()) < _CHECKED_BYTES
    for part in results.parts():
        for dataset in DATASETS:
            now = stamp(str(folder / part.file(dataset)))
            is_doubtful = is_small or not now or now[1] != part.checksums[dataset][0]
            if is_doubtful and (fault := contents.fault(part, dataset)):
                return results, f"{part.file(dataset)} {fault}"
    return results, next(
        map(str, contents.damage([])), ""
    ) if contents.unlisted or contents.spoilt_lines else ""


class Lister:
    def __init__(self, root: Path, is_confined: bool = False) -> None:
        self.root, self.bounds = root, root.resolve() if is_confined else None
        self._bests: dict[tuple[Path, str], float] = {}  # by part
        self._seconds = _SECONDS_FOR_THE_BEST

    def briefs(self) -> list[Brief]:
        self._seconds = _SECONDS_FOR_THE_BEST
        return [self.brief(name, folder) for name, folder in find_studies(self.root).items()]

    def brief(self, name: str, folder: Path) -> Brief:
        found: Brief = {"name": name, "state": "damaged", "stored": 0, "planned": 0}
        found |= {"seconds_left": None, "best": [], "check": None, "note": ""}
        try:
            self._fill(found, folder)
        except Exception as error:  # anyone's folder may hold anything, and must hide no other
            reason = str(error) if isinstance(error, ReachstudyError) else "it cannot be read"
            found |= {"state": "damaged", "note": reason.replace(f"{folder}/", "")}
        return found

    def _fill(self, found: Brief, folder: Path) -> None:
        stamp = folder_stamp(folder, self.bounds)
        is_running = is_locked(folder)
        (results, damage) = opened(folder, stamp)
        process = holder(folder)
        found |= {"stored": len(results), "planned": len(results) + results.missing, "note": damage}
        found["check"] = self._last_check(folder)
        if damage:
            return
        found["state"] = "running" if is_running else "stopped" if results.missing else "complete"
        if is_running and (made := len(results) - process.get("stored", np.inf)) > 0:
            found["seconds_left"] = round((time.time() - process["began"]) / made * results.missing)
        if found["state"] == "stopped":
            found["note"] = log_tail(folder)
        found["best"] = list(
            filter(None, (self._best(results, p) for p in results.problems[:_MOST_PROBLEMS]))
        )

    def history(self, folder: Path) -> Path | None:
        path = checks_of(folder) / "history.jsonl"
        is_allowed = not self.bounds or path.resolve().is_relative_to(self.bounds)
        return path if is_allowed and path.is_file() else None

    def _last_check(self, folder: Path) -> dict[str, str] | None:
        if path := self.history(folder):
            for line in reversed(path.read_bytes().splitlines()):
                with suppress(ValueError, KeyError, TypeError):
                    return {key: str(json.loads(line)[key]) for key in ("verdict", "started")}
        return None

    def _best(self, results: Folder, problem: str) -> str:
        record, parts = results.manifest["problems"][problem], results.parts(problem=problem)
        if record.get("mismatch"):
            return f"{problem}: unverified, since the compiled function differs from its source"
        answers = record.get("answers", {})
        if (brief := answers.get("brief")) and sum(answers["statuses"].values()) == sum(
            p.runs for p in parts
        ):
            if brief["cases"] > 1:
                return f"{problem}: verified in {brief['verified']:,} of {brief['cases']:,} cases"
            value = f"{float(brief['objective']):.8g}, ".replace("nan, ", "")
            return (
                f"{problem}: "
                f"{value}{'verified' if brief['optimality'] == 'strict' else brief['optimality']}"
            )
        if (
            any(
                np.size(values) > 1 or isinstance(values, dict)
                for values in record["table"].get("parameters", {}).values()
            )
            or "cases" in record["table"]
        ):
            return ""
        sign = -1 if record["maximize"] else 1
        best = min((self._best_of(results, part, sign) for part in parts), default=np.inf)
        return f"{problem}: {sign * best:.8g} so far, unverified" * bool(np.isfinite(best))

    def _best_of(self, results: Folder, part: Part, sign: int) -> float:
        if (key := (results.folder, part.name)) not in self._bests and self._seconds > 0:
            began = time.monotonic()
            with suppress(DamagedResults):  # it has just been merged
                runs = read_part(
                    results.contents,
                    part,
                    "runs",
                    ["objective", "violation", "tolerance", "status"],
                )
                objective, violation, tolerance = (column.to_numpy() for column in runs.columns[:3])
                is_feasible = has_status(runs, ENDED_AT_A_POINT) & (violation <= tolerance)
                self._bests[key] = (sign * objective[is_feasible]).min(initial=np.inf)
            self._seconds -= time.monotonic() - began
        return self._bests.get(key, np.inf)
