"""The manifest: the format version, the study, and what identifies each problem and scheme."""

import json
import math
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from reachstudy.errors import DamagedResults, InputError
from reachstudy.methods.fingerprints import changed_numerics, numerics
from reachstudy.methods.registry import Method
from reachstudy.problems.problem import Problem, build_problem
from reachstudy.problems.usercode import UserCode
from reachstudy.store import provenance
from reachstudy.study.hashing import digest
from reachstudy.study.plan import Group
from reachstudy.study.study import Study

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
Manifest = dict[str, Any]
_CURE = "undo that, or give a new --out folder; the stored results are untouched"
_KEYS = {"study", "planned_runs", "other_runs", "problems", "schemes", "software", "machines"}


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not a results folder; give the --out of an earlier run")
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}; upgrade reachstudy to read it")
        if not manifest.keys() >= _KEYS:
            raise KeyError
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise DamagedResults(
            f"{path} is damaged or is not reachstudy's; restore it, or use another folder"
        ) from None
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    draft = folder / f".{MANIFEST}"
    with draft.open("w") as file:
        json.dump(_without_infinities(manifest), file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(folder / MANIFEST)


def _without_infinities(value: Any) -> Any:
    """JSON has none, so an open bound is stored as the text "inf" or "-inf"."""
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_infinities(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def stored_problem(name: str, manifest: Manifest, code: UserCode | None = None) -> Problem:
    """A problem as it was stored. One given by a function needs its `code`."""
    table = dict(manifest["problems"][name]["table"])
    for key in {"lower", "upper"} & table.keys():
        bound = table[key]
        table[key] = list(map(float, bound)) if isinstance(bound, list) else float(bound)
    return build_problem(name, table | ({"function": code} if code else {}))


def stated_optimum(name: str, manifest: Manifest) -> float | None:
    return manifest["problems"][name]["table"].get("optimum")


def content_hashes(problem: Problem) -> dict[str, str]:
    return {part: digest(value) for part, value in problem.content.items()}


def describe(study: Study, folder: Path) -> Manifest:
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
                "code": _describe_code(problem.code, folder),
            }
            for problem in study.problems
        },
        "schemes": {
            method.name: {
                "is_solver": method.is_solver,
                "content": method.content,
                "numerics": numerics(method),
                "code": _describe_code(method.code, folder),
            }
            for method in study.methods
        },
        "software": [provenance.software()],
        "machines": [],
    }


def _describe_code(code: UserCode | None, folder: Path) -> dict[str, Any] | None:
    if code is None:
        return None
    record = {
        "name": code.name,
        "sources": {name: s.text.decode(errors="replace") for name, s in code.sources.items()},
    }
    if code.pickled:
        paths = {name: source.path.name for name, source in code.sources.items()}
        return record | {"pickle": code.pickled.hex(), "hash": code.description, "files": paths}
    # One path survives moving the folder together with the code, the other moving it alone.
    return record | {"paths": [os.path.relpath(code.path, folder.resolve()), str(code.path)]}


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
                raise _changed(f"{kind[:-1]} '{name}'", changed)
            if kind == "schemes":  # those of the stored runs, until `check_numerics` has passed
                record["numerics"] = before["numerics"]
            for other, stored in records.items():
                is_same = all(stored.get(key) == record.get(key) for key in ("content", "twin"))
                if is_same and other != name:
                    raise InputError(f"{kind[:-1]} '{name}' is stored as '{other}'; {_CURE}")
    merged = {kind: new[kind] | records | new[kind] for kind, records in kept.items()}
    seen = [software for software in old["software"] if software not in new["software"]]
    history = {"software": seen + new["software"], "machines": old["machines"]}
    return new | merged | history | {"created": old.get("created")}


def check_numerics(manifest: Manifest, method: Method) -> None:
    """Before a run is added: the method must compute as it did for those that are stored."""
    if changed := changed_numerics(manifest["schemes"][method.name]["numerics"], method):
        raise _changed(f"the numerics of scheme '{method.name}'", changed)


def _changed(what: str, parts: list[str]) -> InputError:
    return InputError(f"{what} changed since the stored runs ({', '.join(parts)}); {_CURE}")
