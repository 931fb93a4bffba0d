"""Find what a damaged folder still holds, from its parts. Nothing here changes the folder."""

import logging
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from reachstudy.errors import DamagedResults, InputError
from reachstudy.store.ledger import Contents, Damage
from reachstudy.store.manifest import CURE, SPARE, Manifest, read_manifest
from reachstudy.store.parts import Part, name_of, read_origin, size_and_crc, stored_version
from reachstudy.store.reading import last_cycles, read_part
from reachstudy.store.schema import DATASETS, to_batch
from reachstudy.study.hashing import Ids
from reachstudy.study.plan import Group
from reachstudy.study.study import Study

log = logging.getLogger("reachstudy")


def earlier_manifest(folder: Path) -> Manifest | None:
    try:
        return read_manifest(folder)
    except DamagedResults:
        log.warning("the manifest is lost or damaged, and is made again")
    try:
        return read_manifest(folder, SPARE)
    except DamagedResults:
        return None


def stored_ids(contents: Contents, group: Group) -> np.ndarray:
    parts = [part for part in contents.parts.values() if part.group == group]
    ids = [read_part(contents, part, "runs", ["run_id"])[0].to_numpy() for part in parts]
    return np.sort(np.concatenate([np.empty(0, np.int64), *ids]))


def keep_what_is_sound(contents: Contents, damage: list[Damage]) -> None:
    """Drop damaged parts from `contents`, and take in the intact ones that its ledger lost."""
    suspects = {fault.part.name for fault in damage if fault.part}
    # A line of format 1 has no checksum, so its labels may be what is damaged.
    doubtful = [part for part in contents.parts.values() if part.version == 1]
    suspects |= {
        p.name for p in doubtful if p.name not in suspects and not _is_as_listed(contents, p)
    }
    altered = {f.part.name for f in damage if f.part and f.fault != "is missing"}
    for name in suspects:
        del contents.parts[name]
    names = {Path(file).stem for file in contents.unlisted} | (suspects - altered)
    found = defaultdict(list)
    for part in filter(None, (_intact(contents, name) for name in sorted(names))):
        found[part.group].append(part)
    for group, parts in found.items():
        held = set(stored_ids(contents, group).tolist())
        for part in sorted(parts, key=lambda part: -part.runs):  # a merged one before its pieces
            if held.isdisjoint(ids := read_part(contents, part, "runs", ["run_id"])[0].to_pylist()):
                contents.parts[part.name] = part
                held.update(ids)


def _labelled(contents: Contents, part: Part) -> Part:
    runs = read_part(
        contents, part, "runs", ["problem", "scheme", "precision", "status", "derivatives"]
    )
    found = Part.of(
        runs, part.checksums, read_origin(contents.folder, part.name).get("traces", 1.0)
    )
    derivatives = found.derivatives * (part.version >= 3)
    return replace(found, name=part.name, version=part.version, derivatives=derivatives)


def _is_as_listed(contents: Contents, part: Part) -> bool:
    return _labelled(contents, part) == part


def _intact(contents: Contents, name: str) -> Part | None:
    try:
        checksums = {dataset: size_and_crc(contents.folder, name, dataset) for dataset in DATASETS}
        if name == name_of(checksums):
            return _labelled(
                contents,
                Part(name, "", "", 0, {}, checksums, stored_version(contents.folder, name)),
            )
        if read_origin(contents.folder, name):
            return None
        # A part of format 1 has no checksum of its own, so its two files must bear each other out.
        part = _labelled(contents, Part(name, "", "", 0, {}, checksums))
        runs, traces = (read_part(contents, part, dataset) for dataset in DATASETS)
        last = last_cycles(runs, traces)
        traced, ends = runs.filter(last >= 0), traces.take(last[last >= 0])
        is_same = all(
            repr(traced[column].to_pylist()) == repr(ends[column].to_pylist())
            for column in ("x", "objective", "violation")
        )
        return part if is_same and runs["cycles"].to_numpy().sum() == len(traces) else None
    except (OSError, ValueError, KeyError, IndexError, pa.ArrowException, DamagedResults):
        return None


def rebuild_manifest(manifest: Manifest, study: Study, contents: Contents) -> None:
    """Complete the study's own manifest from the parts, which must all belong to the study."""
    problems = {problem.name: problem for problem in study.problems}
    methods = {method.name: method for method in study.methods}
    manifest["software"] = []
    for part in contents.parts.values():
        if part.problem not in problems or part.scheme not in methods:
            raise InputError(
                f"the manifest is lost, and the study lacks {part.scheme} on '{part.problem}', "
                "which has stored runs; add that to the study, or give a new --out folder"
            )
        method = methods[part.scheme]
        method = replace(method, derivatives=part.derivatives)
        first = read_part(contents, part, "runs").slice(0, 1)
        if (
            Ids(to_batch(first, problems[part.problem], method)).runs(method)[0]
            != first[0][0].as_py()
        ):
            raise InputError(
                f"{part.scheme} or '{part.problem}' changed since the stored runs; {CURE}"
            )
        origin = read_origin(contents.folder, part.name)
        scheme = manifest["schemes"][part.scheme]
        library = {key: value for key, value in scheme["numerics"].items() if key == "scipy"}
        scheme["numerics"] = origin.get("numerics", library)
        files = manifest["problems"][part.problem]["files"]
        files |= origin.get("files", {})
        if site := study.site:
            files |= {os.path.relpath(p, site.folder): h for p, h in origin.get("read", {}).items()}
        for key in ("software", "machines"):
            manifest[key] += [entry for entry in origin.get(key, []) if entry not in manifest[key]]
