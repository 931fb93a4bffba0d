"""A results folder as a baseline: its problems and schemes as they are today, and its samples."""

from collections import defaultdict
from contextlib import chdir, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from reachstudy.answers.results import Results
from reachstudy.errors import InputError
from reachstudy.methods.fingerprints import changed_numerics
from reachstudy.methods.registry import build_method
from reachstudy.problems.compiled import compile_function
from reachstudy.problems.problem import Problem
from reachstudy.runner.reruns import Reruns
from reachstudy.store import provenance
from reachstudy.store.data_files import DataFiles, earlier_folder
from reachstudy.store.parts import Part
from reachstudy.store.problems import content_hashes, stored_problem
from reachstudy.store.reading import read_part
from reachstudy.store.schema import Tables, as_rows, has_status
from reachstudy.study.plan import Group, Shape
from reachstudy.study.study import site_of
from reachstudy.usercode.code import Source, UserCode, from_reference


class Baseline:
    def __init__(self, results: Results, only: Part | None = None) -> None:
        """With `only`, no code is loaded but that part's."""
        self.results, manifest = results, results.manifest
        self.names = (
            ([only.problem], [only.scheme]) if only else (results.problems, results.schemes)
        )
        self.folder = results.folder.resolve()
        self.is_moved_alone = self._is_moved_alone()
        folder, cwd = (self._place(key) for key in ("folder", "cwd"))
        records = (
            manifest[kind][name]
            for kind, names in zip(("problems", "schemes"), self.names, strict=True)
            for name in names
        )
        has_code = any(record["code"] for record in records)
        with (
            chdir(cwd) if has_code else nullcontext()
        ):  # a model may read a relative path as it is imported
            self._load(folder)
        problems = list(self.problems.values())
        self.site = site_of(problems, list(self.methods.values()), folder, cwd)
        self.data = self.site and DataFiles(
            manifest, self.site, earlier_folder(manifest), self.folder
        )

    def _place(self, key: str) -> Path:
        """The study's folder, or the one that it was run from."""
        relative, absolute = (self.results.manifest.get("site") or {}).get(key, [Path.cwd()] * 2)
        place = Path(absolute) if self.is_moved_alone else (self.folder / relative).resolve()
        return place if place.is_dir() else Path.cwd()

    def _is_moved_alone(self) -> bool:
        """Whether the code and data stayed behind when the results were moved."""
        manifest = self.results.manifest
        records = [*manifest["problems"].values(), *manifest["schemes"].values()]
        files = [r["code"]["paths"] for r in records if r["code"] and "paths" in r["code"]]
        for place in filter(None, [(manifest.get("site") or {}).get("folder")]):
            files += [
                [Path(p, name) for p in place] for r in records for name in r.get("files", ())
            ]
        here, there = (sum((self.folder / pair[k]).exists() for pair in files) for k in (0, 1))
        return there > here

    def _load(self, folder: Path) -> None:
        manifest = self.results.manifest
        self.problems = {
            name: self._problem(name, self._code(manifest["problems"][name], folder))
            for name in self.names[0]
        }
        self.methods = {}
        for name in self.names[1]:
            record = manifest["schemes"][name]
            method = build_method(self._code(record, folder) or record.get("base", name))
            self.methods[name] = replace(method, name=name, options=record.get("options", {}))

    def _problem(self, name: str, code: UserCode | None) -> Problem:
        problem = stored_problem(name, self.results.manifest, self.folder, code)
        if not problem.table.get("compile"):
            return problem
        part = self.results.parts(problem=name)[0]
        runs = read_part(self.results.contents, part, "runs", ["x0", "parameters"]).slice(0, 8)
        return compile_function(problem, *(as_rows(column).T for column in runs.columns))

    def _code(self, record: dict[str, Any], folder: Path) -> UserCode | None:
        """A file is read as it is today; an object from a running program, as it was stored."""
        if not (code := record["code"]):
            return None
        if "pickle" in code:
            sources = {
                name: Source(Path(code["files"][name]), text.encode())
                for name, text in code["sources"].items()
            }
            return UserCode(code["name"], sources, "", bytes.fromhex(code["pickle"]), code["hash"])
        if "reference" in code:
            return from_reference(code["reference"], folder)
        for place in code["paths"]:
            if (path := self.folder / place).is_file():
                return from_reference(f"{path}:{code['name']}", Path())
        raise InputError(f"the baseline's code {code['paths'][-1]} is gone; put it back")

    def sample(self, size: int | None, seed: int) -> dict[str, np.ndarray]:
        """Rows by part. Each problem, scheme and precision gets an even share, and at least one."""
        groups: dict[Group, list[Part]] = defaultdict(list)
        for part in self.results.parts():
            groups[part.group].append(part)
        generator, rows = np.random.default_rng(seed), {}
        left = len(self.results) if size is None else size
        smallest_first = sorted(groups.values(), key=lambda g: (sum(p.runs for p in g), g[0].group))
        for index, parts in enumerate(smallest_first):
            ends = np.cumsum([part.runs for part in parts])
            share = min(ends[-1], max(1, left // (len(groups) - index)))
            left -= share
            whole = share == ends[-1]
            picks = np.arange(share) if whole else np.sort(generator.choice(ends[-1], share, False))
            for part, end, chosen in zip(
                parts, ends, np.split(picks, picks.searchsorted(ends)), strict=False
            ):
                if len(chosen):
                    rows[part.name] = (chosen - (end - part.runs)).astype(np.int32)
        return rows

    def read(self, part: Part, rows: np.ndarray | range) -> Tables:
        """Some rows of a part, with their traces."""
        runs = read_part(self.results.contents, part, "runs").take(np.asarray(rows))
        traces = read_part(self.results.contents, part, "traces")
        if len(runs) < part.runs:
            traces = traces.filter(pc.is_in(traces["run_id"], runs["run_id"]))
        return {"runs": runs, "traces": traces}

    def reruns(self, part: Part, rows: np.ndarray | None) -> Reruns:
        """Without the runs that a clock ended."""
        rows = np.arange(part.runs) if rows is None else rows
        if "timeout" in part.statuses:
            statuses = read_part(self.results.contents, part, "runs", ["status"])
            rows = rows[~has_status(statuses, ["timeout"])[rows]]
        cycles = max(self.results.manifest["study"]["max_cycles"])
        shape = Shape(self.problems[part.problem], part.precision, cycles)
        method = replace(self.methods[part.scheme], derivatives=self.results.derivatives(part))
        return Reruns(self.results.contents, part, rows, [method], shape, len(rows), part.name)

    def changed_code(self, scheme: str) -> list[str]:
        """How a scheme's files, or our numerics under it, differ from the baseline's."""
        record, method = self.results.manifest["schemes"][scheme], self.methods[scheme]
        ours = [
            key for key in changed_numerics(record["numerics"], method) if key != method.library
        ]
        return provenance.differences(record["content"], method.content) + ours

    def environment(self, machines: list[dict[str, str]]) -> dict[str, str]:
        """The versions and kinds of machine that are different today, in words."""
        manifest, found = self.results.manifest, {}
        libraries = [
            ([record["code"]["libraries"]], [provenance.libraries(thing.code)])
            for kind, things in (("problems", self.problems), ("schemes", self.methods))
            for name, thing in things.items()
            if thing.code and "libraries" in (record := manifest[kind][name])["code"]
        ]
        for stored, today in (
            (manifest["software"], [provenance.software()]),
            (manifest["machines"], machines),
            *libraries,
        ):
            for key in [key for key in today[0] if key in stored[0]] if stored and today else ():
                then, now = (sorted({str(entry.get(key)) for entry in s}) for s in (stored, today))
                if then != now:
                    found[key] = f"{key}: {', '.join(then)} -> {', '.join(now)}"
        return found

    def edits(self) -> list[str]:
        """The code and data that are different today, in words."""
        manifest, found = self.results.manifest, []
        for name, problem in self.problems.items():
            then_content = manifest["problems"][name]["content"]
            if changed := provenance.differences(then_content, content_hashes(problem)):
                found.append(f"the source of problem '{name}': {', '.join(changed)}")
            if self.data and (changed := self.data.changed(name)):
                found.append(f"the data of problem '{name}': {', '.join(changed)}")
        schemes_by_file = defaultdict(list)
        for scheme in self.methods:
            for file in self.changed_code(scheme):
                schemes_by_file[file].append(scheme)
        return found + [f"the numerics of {', '.join(s)}: {f}" for f, s in schemes_by_file.items()]
