"""Parts written again: small ones merged, and failed runs left out."""

import logging
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.engine.outcome import FAILED
from reachstudy.store.parts import Part
from reachstudy.store.reading import read_part, read_whole
from reachstudy.store.schema import DATASETS
from reachstudy.store.writer import Writer
from reachstudy.study.plan import Group
from reachstudy.text import counted

log = logging.getLogger("reachstudy")
_SMALL = 2**18  # bytes
_MOST_MERGED = 128  # at once, which keeps a merge under a second or so


class Merger:
    """Keeps a slow model, whose tasks hold a run or two, from filling the folder with files."""

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.small: dict[object, list[Part]] = defaultdict(list)
        for part in writer.contents.parts.values():
            if part.size < _SMALL:
                self.small[part.kind].append(part)

    def add(self, part: Part) -> None:
        if part.size < _SMALL:
            self.small[part.kind].append(part)
            self._merge(part.kind, fewest=_MOST_MERGED)

    def finish(self) -> None:
        for kind in self.small:
            self._merge(kind, fewest=3)

    def _merge(self, kind: object, fewest: int) -> None:
        contents, waiting = self.writer.contents, self.small[kind]
        while len(waiting) >= fewest:
            chosen, waiting[:] = waiting[:_MOST_MERGED], waiting[_MOST_MERGED:]
            # Merging a damaged file would give it a good checksum.
            parts = [p for p in chosen if not any(contents.fault(p, name) for name in DATASETS)]
            if len(parts) > 1:
                pieces = [read_whole(contents, part) for part in parts]
                joined = {
                    name: pa.concat_tables(each[name] for each in pieces) for name in DATASETS
                }
                merged = self.writer.replace(parts, joined)
                waiting += [merged] if merged and merged.size < _SMALL else []


def drop_failed(writer: Writer, planned: Callable[[Group, np.ndarray], np.ndarray]) -> None:
    """Rewrite parts without their failed runs, but only those that `planned` picks out."""
    parts = [p for p in writer.contents.parts.values() if p.statuses.keys() & FAILED]
    failed: dict[Group, list[int]] = defaultdict(list)
    for part in parts:
        runs = read_part(writer.contents, part, "runs", ["run_id", "status"])
        failed[part.group] += runs.filter(pc.field("status").isin(FAILED))[0].to_pylist()
    again = {group: planned(group, np.array(ids)) for group, ids in failed.items()}
    log.warning("retrying %s", counted(sum(map(len, again.values())), "failed run"))
    for part in parts:
        stays = ~pc.field("run_id").isin(again[part.group])
        rest = {
            name: table.filter(stays) for name, table in read_whole(writer.contents, part).items()
        }
        if len(rest["runs"]) < part.runs:
            writer.replace([part], rest)
