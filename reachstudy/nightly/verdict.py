"""What a check found, as text, JSON and JUnit XML."""

import re
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any
from xml.etree import ElementTree

from reachstudy.text import counted, short

_MOST_LINES = 20


@dataclass
class GroupResult:
    problem: str
    scheme: str
    precision: int
    runs: int
    differing: int
    drift: list[str]
    example: dict[str, Any] | None

    @property
    def name(self) -> str:
        return f"{self.problem}, {self.scheme}, {self.precision} bits"

    def __str__(self) -> str:
        lines = [
            f"{self.name}: {self.differing:,} of {counted(self.runs, 'run')} differ",
            *self.drift,
        ]
        if example := self.example:
            place = f"at cycle {example['cycle']} " if example["cycle"] else ""
            lines.append(f"run {example['run_id']} first differs {place}in {example['field']}")
            lines += [f"  stored {example['stored'][:200]}", f"  now    {example['now'][:200]}"]
            lines += [f"  and fails with {example['message']}"] * bool(example["message"])
        return "\n  ".join(lines)


@dataclass
class CheckResult:
    """`verdict` is identical, equivalent or drifted, or error if nothing could be established."""

    baseline: str
    sample: int | None
    seed: int
    verdict: str = "error"
    started: str = field(
        default_factory=lambda: datetime.now().astimezone().isoformat(timespec="seconds")
    )
    seconds: float = 0.0
    groups: list[GroupResult] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    could_miss: float = 0.0  # a share of the runs, if only a sample was checked

    @property
    def runs(self) -> int:
        return sum(group.runs for group in self.groups)

    @property
    def differing(self) -> int:
        return sum(group.differing for group in self.groups)

    def exit_code(self, strict: bool = False) -> int:
        return {"identical": 0, "equivalent": int(strict), "drifted": 1, "error": 2}[self.verdict]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"runs": self.runs, "differing": self.differing}

    def __str__(self) -> str:
        differ = f"{self.differing:,} of {counted(self.runs, 'run')} differ"
        lines = [
            {
                "identical": f"identical: {counted(self.runs, 'run')} and traces, bit for bit",
                "equivalent": f"equivalent: {differ}, but outcomes and costs are within tolerance",
                "drifted": f"drifted: {differ}",
                "error": f"could not check {self.baseline}",
            }[self.verdict],
            *self.notes,
        ]
        differing = sorted((g for g in self.groups if g.differing), key=lambda g: not g.drift)
        lines += map(str, differing[:_MOST_LINES])
        if len(differing) > _MOST_LINES:
            lines.append(f"and {len(differing) - _MOST_LINES} more; --json lists them all")
        if self.changes:
            lines.append("\n  ".join(["Changed since the baseline:", *self.changes]))
        elif differing:
            lines.append("No version, CPU or source has changed since the baseline.")
        if self.could_miss and self.groups:
            lines.append(
                "This sample could have missed a change in up to "
                f"{short(100 * self.could_miss, 2)}% "
                "of the runs (at 95% confidence)."
            )
        if self.sample and self.groups:
            lines.append(f"To replay this sample: --sample {self.sample} --seed {self.seed}")
        return "\n".join(lines)

    def to_junit(self, strict: bool = False) -> bytes:
        """A test case for the whole baseline, and one for each problem, scheme and precision."""
        whole = {1: "failure", 2: "error"}.get(self.exit_code(strict))
        cases = [("baseline", whole, str(self))]
        for group in self.groups:
            has_failed = group.drift or (strict and group.differing)
            cases.append((group.name, "failure" if has_failed else None, str(group)))
        kinds = [kind for _, kind, _ in cases]
        counts = {
            "tests": len(cases),
            "failures": kinds.count("failure"),
            "errors": kinds.count("error"),
        }
        suite = ElementTree.Element(
            "testsuite",
            {key: str(number) for key, number in counts.items()},
            name="reachstudy check",
            time=f"{self.seconds:.2f}",
        )
        for name, kind, text in cases:
            case = ElementTree.SubElement(suite, "testcase", classname="reachstudy", name=name)
            if kind:
                legal = re.sub(r"[\x00-\x08\x0b-\x1f]", "?", text)
                ElementTree.SubElement(case, kind, message=legal.partition("\n")[0]).text = legal
        return ElementTree.tostring(suite, encoding="utf-8", xml_declaration=True)
