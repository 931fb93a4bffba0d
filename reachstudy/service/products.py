"""Reports and downloads, made on demand outside the served folder, and kept until it changes."""

import shutil
from collections.abc import Callable
from pathlib import Path
from uuid import uuid4

from reachstudy.answers.results import Results
from reachstudy.answers.rule import SOLVED_TOLERANCE
from reachstudy.report import write_report
from reachstudy.report.export import write_csv
from reachstudy.report.spreadsheet import export_runs

DOWNLOADS: dict[str, Callable[[Results, Path], object]] = {
    "best.csv": lambda results, path: write_csv(results.best(), path),
    "prices.csv": lambda results, path: write_csv(results.prices(), path),
    "runs.csv": lambda results, path: export_runs(results, path, SOLVED_TOLERANCE),
    "runs.xlsx": lambda results, path: export_runs(results, path, SOLVED_TOLERANCE),
}
_MAKERS = DOWNLOADS | {"report": write_report}


class Products:
    """For one thread, since Matplotlib is."""

    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        self._made: dict[tuple[Path, str], tuple[object, Path]] = {}

    def get(self, folder: Path, stamp: object, name: str, may_be_old: bool = False) -> Path:
        """The files that a report links to `may_be_old`, as it is while a sweep writes."""
        then, path = self._made.get((folder, name), (None, None))
        if path and (then == stamp or may_be_old):
            return path
        (home := self.scratch / uuid4().hex).mkdir()
        try:
            _MAKERS[name](Results(folder), home / name)
        except BaseException:
            shutil.rmtree(home)
            raise
        if path:
            shutil.rmtree(path.parent)
        self._made[folder, name] = stamp, home / name
        return home / name
