"""Hold each compiled function to the real one, at the points where its runs end."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from reachstudy.answers.judged import Judged
from reachstudy.errors import InputError, located
from reachstudy.problems.compiled import check_at
from reachstudy.store.parts import Part
from reachstudy.store.reading import read_part
from reachstudy.store.schema import as_rows
from reachstudy.store.writer import Writer
from reachstudy.study.study import Study

_SHARE, _AT_LEAST = 0.05, 0.5  # of the sweep's time, and seconds, for ends
_FOR_THE_BEST = 30.0  # seconds


class TraceChecker:
    def __init__(self, study: Study, writer: Writer) -> None:
        self.problems = {problem.name: problem for problem in study.problems if problem.traced}
        self.writer, self.began, self.spent = (
            writer,
            time.monotonic(),
            dict.fromkeys(self.problems, 0.0),
        )
        for name in self.problems:
            if fault := writer.manifest["problems"][name].get("mismatch"):
                raise InputError(fault)

    @contextmanager
    def _recording(self, name: str) -> Iterator[None]:
        """A mismatch is stored, so that no reader states the answer."""
        try:
            with located(f"problem.{name}.function"):
                yield
        except InputError as error:
            self.writer.manifest["problems"][name]["mismatch"] = fault = (
                f"{error}, with a new --out"
            )
            self.writer.save_manifest()
            raise InputError(fault) from None

    def check_some(self, part: Part) -> None:
        if (
            not (problem := self.problems.get(part.problem))
            or part.name not in self.writer.contents.parts
        ):
            return
        now = time.monotonic()
        if (seconds := _AT_LEAST + _SHARE * (now - self.began) - self.spent[part.problem]) > 0:
            runs = read_part(
                self.writer.contents, part, "runs", ["x", "parameters", "run_id"]
            ).sort_by("run_id")
            with self._recording(part.problem):
                check_at(problem, as_rows(runs["x"]).T, as_rows(runs["parameters"]).T, seconds / 2)
            self.spent[part.problem] += time.monotonic() - now

    def check_the_best(self) -> None:
        for name, problem in self.problems.items():
            results = Judged(self.writer.folder, trusted=True)
            answers = results.answers(name)
            cases = np.flatnonzero(np.isfinite(answers.objective))
            with self._recording(name):
                check_at(
                    problem,
                    answers.x[cases].T,
                    results.stored(name).values[:, cases],
                    _FOR_THE_BEST,
                    is_best=True,
                )
