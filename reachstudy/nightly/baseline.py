"""A results folder as a baseline: its problems and schemes as they are today, and its samples."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from reachstudy.errors import InputError
from reachstudy.methods.batch import Batch
from reachstudy.methods.fingerprints import changed_numerics
from reachstudy.methods.registry import Method, build_method
from reachstudy.problems.usercode import Source, UserCode, from_reference
from reachstudy.store import provenance
from reachstudy.store.ledger import Part
from reachstudy.store.manifest import content_hashes, stored_problem
from reachstudy.store.results import Results, read_part
from reachstudy.store.schema import Tables
from reachstudy.study.axes import settings_of
from reachstudy.study.plan import Group


class Baseline:
    def __init__(self, results: Results) -> None:
        self.results, manifest = results, results.manifest
        self.problems = {
            name: stored_problem(name, manifest, self._code(manifest["problems"][name]))
            for name in results.problems
        }
        self.methods = {}
        for name in results.schemes:
            method = build_method(self._code(manifest["schemes"][name]) or name)
            self.methods[name] = replace(method, name=name)

    def _code(self, record: dict[str, Any]) -> UserCode | None:
        """A file is read as it is today; an object from a running program, as it was stored."""
        if not (code := record["code"]):
            return None
        if "pickle" in code:
            sources = {
                name: Source(Path(code["files"][name]), text.encode())
                for name, text in code["sources"].items()
            }
            return UserCode(code["name"], sources, "", bytes.fromhex(code["pickle"]), code["hash"])
        for place in code["paths"]:
            if (path := self.results.folder.resolve() / place).is_file():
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

    def read(self, part: Part, rows: np.ndarray | None) -> Tables:
        """Some rows of a part with their traces, leaving out runs that a clock ended."""
        runs = read_part(self.results.folder, part, "runs")
        runs = (runs if rows is None else runs.take(rows)).filter(pc.field("status") != "timeout")
        traces = read_part(self.results.folder, part, "traces")
        return {"runs": runs, "traces": traces.filter(pc.is_in(traces["run_id"], runs["run_id"]))}

    def batch(self, part: Part, tables: Tables) -> tuple[Batch, Method]:
        runs, method = tables["runs"], self.methods[part.scheme]
        problem = self.problems[part.problem]
        x0 = pc.list_flatten(runs["x0"]).to_numpy().reshape(len(runs), len(problem.variables)).T
        settings = {name: runs[name].to_numpy() for name in settings_of(method)}
        return Batch(problem, part.precision, x0, settings), method

    def changed_code(self, scheme: str) -> list[str]:
        """How a scheme's files, or our numerics under it, differ from the baseline's."""
        record, method = self.results.manifest["schemes"][scheme], self.methods[scheme]
        ours = [key for key in changed_numerics(record["numerics"], method) if key != "scipy"]
        return provenance.differences(record["content"], method.content) + ours

    def changes(self, machines: list[dict[str, str]]) -> list[str]:
        """What is different today, in words."""
        manifest, found = self.results.manifest, []
        for stored, today in (
            (manifest["software"], [provenance.software()]),
            (manifest["machines"], machines),
        ):
            for key in today[0] if stored and today else ():
                then, now = (sorted({str(entry.get(key)) for entry in s}) for s in (stored, today))
                if then != now:
                    found.append(f"{key}: {', '.join(then)} -> {', '.join(now)}")
        for name, problem in self.problems.items():
            then_content = manifest["problems"][name]["content"]
            if changed := provenance.differences(then_content, content_hashes(problem)):
                found.append(f"the source of problem '{name}': {', '.join(changed)}")
        schemes_by_file = defaultdict(list)
        for scheme in self.methods:
            for file in self.changed_code(scheme):
                schemes_by_file[file].append(scheme)
        return found + [f"the numerics of {', '.join(s)}: {f}" for f, s in schemes_by_file.items()]
