"""The manifest: the format version, the study, and what identifies each problem and scheme."""

import json
import math
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from reachstudy.errors import DamagedResults, InputError
from reachstudy.store import provenance
from reachstudy.store.checksums import sealed, unsealed
from reachstudy.store.problems import content_hashes, inputs_file
from reachstudy.store.schema import FORMAT_VERSION
from reachstudy.study.plan import Group
from reachstudy.study.study import Study
from reachstudy.usercode.code import UserCode

MANIFEST, SPARE = "manifest.json", ".manifest.spare"
DRAFT = ".draft"
MEND = "run the study again with the same --out to mend the folder"
Manifest = dict[str, Any]
CURE = "undo that, or give a new --out folder; the stored results are untouched"
_OF_STORED_RUNS = ("numerics", "files", "listed", "written", "basis", "answers", "mismatch")
_KEYS = {"study", "planned_runs", "other_runs", "problems", "schemes", "software", "machines"}


def is_results_folder(folder: Path) -> bool:
    """Also one that has lost its manifest."""
    return (folder / SPARE).is_file() or any(folder.glob(f"runs/part-{'[0-9a-f]' * 16}.parquet"))


def read_manifest(folder: Path, name: str = MANIFEST) -> Manifest:
    path = folder / name
    try:
        manifest = json.loads(path.read_bytes())
        if (version := int(manifest["format_version"])) <= FORMAT_VERSION:
            manifest = unsealed(manifest, is_needed=version > 1)
            if manifest.keys() >= _KEYS:
                return manifest
            raise KeyError
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        if is_results_folder(folder):
            fault = "is damaged" if path.exists() else "is missing"
            raise DamagedResults(f"{path} {fault}; {MEND}") from None
        raise InputError(
            f"{folder} is not a results folder; give the --out of an earlier run"
        ) from None
    raise InputError(f"{path} has format version {version}; upgrade reachstudy to read it")


def write_manifest(folder: Path, manifest: Manifest) -> None:
    data = sealed(_finite(manifest), indent=1)
    for name in (SPARE, MANIFEST):  # so that the spare is never the older
        replace_file(folder / name, data)


def replace_file(path: Path, data: bytes) -> None:
    with (draft := path.with_name(DRAFT)).open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so an open bound is stored as the text "inf" or "-inf"."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def describe(study: Study, folder: Path, numerics: dict[str, dict[str, str]]) -> Manifest:
    """The manifest of a folder that holds this study alone."""
    return {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "study": study.document,
        "planned_runs": study.size,
        "other_runs": 0,
        "problems": {
            problem.name: {
                "table": problem.table,
                "variables": list(problem.variables),
                "maximize": problem.maximize,
                "twin": problem.twin,
                "content": content_hashes(problem),
                "code": _describe_code(problem.code or problem.traced, folder),
                "parameters": list(problem.parameters),
                "whole": sorted(study.cases[problem.name].whole),
                "drawn": sorted(study.cases[problem.name].drawn),
                "tabled": list(study.cases[problem.name].tabled),
                "labels": study.cases[problem.name].labels,
                "inputs": inputs_file(problem),
                "files": {},
            }
            for problem in study.problems
        },
        "schemes": {
            method.name: {
                "is_solver": method.is_solver,
                "content": method.content,
                "numerics": numerics[method.name],
                "base": method.base,
                "options": method.options,
                "code": _describe_code(method.code, folder),
            }
            for method in study.methods
        },
        "software": [provenance.software()],
        "machines": [],
        "site": study.site
        and {key: both_paths(getattr(study.site, key), folder) for key in ("folder", "cwd")},
    }


def _describe_code(code: UserCode | None, folder: Path) -> dict[str, Any] | None:
    if code is None:
        return None
    record = {
        "name": code.name,
        "libraries": provenance.libraries(code),
        "sources": {name: s.text.decode(errors="replace") for name, s in code.sources.items()},
    }
    if code.pickled:
        paths = {name: source.path.name for name, source in code.sources.items()}
        return record | {
            "pickle": code.pickled.hex(),
            "hash": code.description,
            "details": code.details,
            "files": paths,
        }
    record |= {"reference": code.reference} if code.reference else {}
    return record | ({"paths": both_paths(code.path, folder)} if code.path else {})


def both_paths(path: Path, folder: Path) -> list[str]:
    """One survives moving the folder together with the path, and the other moving it alone."""
    return [os.path.relpath(path, folder.resolve()), str(path)]


def extend(old: Manifest, new: Manifest, groups: set[Group]) -> Manifest:
    """Join a study to a folder that has runs in `groups`, unless that would mix results."""
    kept = {
        "problems": {name: old["problems"][name] for name, _, _ in sorted(groups)},
        "schemes": {name: old["schemes"][name] for _, name, _ in sorted(groups)},
    }
    for kind, records in kept.items():
        for name, record in new[kind].items():
            before = records.get(name, record)
            if changed := provenance.differences(before["content"], record["content"]):
                raise changed_since(
                    f"{kind[:-1]} '{name}'",
                    _named(changed, record.get("table", {}), before.get("files", {})),
                )
            details = [(each["code"] or {}).get("details") for each in (before, record)]
            if all(details) and details[0] != details[1]:
                raise changed_since(f"{kind[:-1]} '{name}'", ["its arguments or attributes"])
            record |= {key: before[key] for key in _OF_STORED_RUNS if key in before}
            if record.get("tabled") == before.get("tabled"):  # earlier cases keep their labels
                for title, labels in record.get("labels", {}).items():
                    record["labels"][title] = before["labels"].get(title, {}) | labels
            for other, stored in records.items():
                is_same = all(stored.get(key) == record.get(key) for key in ("content", "twin"))
                if is_same and other != name:
                    raise InputError(f"{kind[:-1]} '{name}' is stored as '{other}'; {CURE}")
    merged = {kind: new[kind] | records | new[kind] for kind, records in kept.items()}
    seen = [software for software in old["software"] if software not in new["software"]]
    history = {"software": seen + new["software"], "machines": old["machines"]}
    history["site"] = new["site"] or old.get("site")
    return new | merged | history | {"created": old.get("created")}


def _named(parts: list[str], table: dict[str, Any], files: dict[str, str]) -> list[str]:
    if table.get("compile"):
        return [*parts, f"as traced from {' and '.join([table['function'], *files])}"]
    return [f"data: {table.get('data')}" if part == "data" else part for part in parts]


def changed_since(what: str, parts: list[str]) -> InputError:
    return InputError(f"{what} changed since the stored runs ({', '.join(parts)}); {CURE}")
