"""What a queue says of our jobs."""

import getpass
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

_LOG_LINES, _LOG_BYTES = 8, 4000


class _Listing(NamedTuple):
    command: list[str]
    line: str  # what follows a job's id: its state, and perhaps a reason
    queued: str
    ended: str


_QSTAT = _Listing(["qstat"], r"\S* .* (\w) +\S+ *()$", "[QHWT]", "[CF]")
_LISTINGS = {
    "slurm": _Listing(
        ["squeue", "-h", "-o", "%i %t %r", "-u", "{}"], r" (\w+) (.*)", "PD|CF", "CG"
    ),
    "pbs": _QSTAT,
    "moab": _Listing(["showq", "-u", "{}"], r" +\S+ +(\w+)()", "Idle|.*Hold|Deferred", "Completed"),
    "sge": _Listing(["qstat"], r"(?: +\S+){3} +(\w+)()", "h?R?qw", "E.*|d.*"),
    "lsf": _Listing(
        ["bjobs", "-noheader", "-o", "jobid stat pend_reason"], r" (\w+) (.*)", "PEND", "DONE|EXIT"
    ),
    "oar": _Listing(["oarstat", "-u"], r" .*?\b([WHLRFTE])\b()", "[WHL]", "[TE]"),
    "htcondor": _Listing(
        ["condor_q", "-af:j", "JobStatus", "HoldReason"], r" (\d) (.*)", "[15]", "[34]"
    ),
}


def job_states(kind: str, ids: list[str]) -> dict[str, str]:
    """By id: "running", "ended", or "queued" with the reason. Empty if the queue is silent."""
    listing = _LISTINGS[kind]
    try:
        words = [word.format(getpass.getuser()) for word in listing.command]
        text = subprocess.run(words, capture_output=True, text=True, timeout=20, check=True).stdout
    except (OSError, KeyError, subprocess.SubprocessError):
        return {}
    states = {}
    for job in ids:
        start = rf"(?m)^\s*(?:\w+\.)?{re.escape(job)}\b"
        found = re.search(start + listing.line, text)
        if not re.search(start, text) or (found and re.fullmatch(listing.ended, found[1])):
            states[job] = "ended"
        elif found and re.fullmatch(listing.queued, found[1]):
            has_reason = found[2].strip() not in ("", "-", "None", "undefined")
            states[job] = "queued" + f" ({found[2].strip()})" * has_reason
        else:
            states[job] = "running"
    return states


def end_of_log(folder: Path, job: str) -> str:
    named = re.compile(rf"(?<!\d){re.escape(job)}(?!\d)")
    for path in sorted(folder.glob(f"*{job}*"), key=lambda path: path.suffix != ".err"):
        if named.search(path.name) and path.is_file():
            text = path.read_bytes()[-_LOG_BYTES:].decode(errors="replace")
            if lines := text.strip().splitlines()[-_LOG_LINES:]:
                return "\n    ".join([f"{path} ends:", *lines])
    return f"it left no words in {folder}"
