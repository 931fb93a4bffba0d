"""Entries that make cron, systemd or Slurm run a check every night."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from reachstudy.errors import InputError, ReachstudyError

_CARRIED = ("PYTHONPATH", "LD_LIBRARY_PATH", "SLURM_CONF")  # cron starts with none of them
_LONGEST_CRON_COMMAND = 998


@dataclass(frozen=True)
class Nightly:
    baseline: Path
    history: Path
    at: str
    options: list[str]  # of `reachstudy check`
    needs: list[str]  # programs that must be on its PATH
    workers: int = 1

    @property
    def name(self) -> str:
        return entry_name(self.baseline)

    @property
    def time(self) -> tuple[int, int]:
        if not (match := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])", self.at)):
            raise InputError(f"--at: '{self.at}' is not a time; write it as HH:MM, like 02:00")
        return int(match[1]), int(match[2])

    @property
    def _cron_time(self) -> str:
        hour, minute = self.time
        return f"{minute} {hour} * * *"

    @property
    def command(self) -> str:
        """A line of shell. The check's own lock keeps two of them from overlapping."""
        settings = [f"{name}={os.environ[name]}" for name in _CARRIED if os.environ.get(name)]
        homes = [str(Path(found).parent) for found in map(shutil.which, self.needs) if found]
        if homes:
            settings.append(f"PATH={os.pathsep.join(dict.fromkeys([*homes, '/usr/bin', '/bin']))}")
        program = [sys.executable, "-P", "-m", "reachstudy"]
        check = [*program, "check", str(self.baseline), *self.options]
        words = ["/usr/bin/env", *settings, *check] if settings else check
        history, here = shlex.quote(str(self.history)), shlex.quote(str(Path.cwd()))
        logged = f"(date; cd {here}; {shlex.join(words)}) >> {history}/check.log 2>&1"
        line = f"mkdir -p {history} && {logged}"
        if not line.isprintable():
            raise InputError("a path or command holds a line break or control character; rename it")
        return line

    def cron(self) -> str:
        command = f"{self.command} # {self.name}"
        if re.search(r"\\[\\%]", command):
            raise InputError(
                r"crons disagree on \\ and \%; rename the path, or use --format systemd"
            )
        command = command.replace("%", r"\%")  # cron reads a bare % as the end of the command
        if len(command.encode()) > _LONGEST_CRON_COMMAND:
            raise InputError(
                "the command is too long for cron; use shorter paths or --format systemd"
            )
        return f"{self._cron_time} {command}"

    def scrontab(self) -> str:
        options = f"--job-name={self.name}", "--time=04:00:00", "--output=/dev/null"
        # Without these a site's defaults apply, which are often one core and too little memory.
        sizes = f"--cpus-per-task={self.workers}", f"--mem={1 + self.workers}G"
        directives = "".join(f"#SCRON {option}\n" for option in (*options, *sizes))
        return f"{directives}{self._cron_time} {self.command}"

    def systemd(self) -> str:
        escaped = self.command.translate(
            str.maketrans({"\\": r"\\", '"': r"\"", "%": "%%", "$": "$$"})
        )
        hour, minute = self.time
        return f"""\
# ~/.config/systemd/user/{self.name}.service
[Unit]
Description=reachstudy reproducibility check

[Service]
Type=oneshot
ExecStart=/bin/sh -c "{escaped}"

# ~/.config/systemd/user/{self.name}.timer
# Then: systemctl --user enable --now {self.name}.timer
# And once: loginctl enable-linger, or it runs only while you are logged in
[Unit]
Description=Nightly reachstudy reproducibility check

[Timer]
OnCalendar=*-*-* {hour:02}:{minute:02}:00
Persistent=true

[Install]
WantedBy=timers.target"""


def entry_name(baseline: Path) -> str:
    return f"reachstudy-{hashlib.sha256(os.fsencode(baseline)).hexdigest()[:10]}"


def set_crontab_entry(baseline: Path, entry: str | None) -> bool:
    """Put in, replace or remove the baseline's line and no other. True if it had one."""
    listing = _crontab("-l")
    if listing.returncode and b"no crontab" not in listing.stderr.lower():
        raise ReachstudyError(f"cannot read the crontab: {listing.stderr.decode().strip()}")
    lines = listing.stdout.removesuffix(b"\n").split(b"\n") if listing.stdout else []
    others = [line for line in lines if not line.endswith(f"# {entry_name(baseline)}".encode())]
    wanted = [*others, os.fsencode(entry)] if entry else others
    if wanted != lines:
        written = _crontab("-", b"".join(line + b"\n" for line in wanted))
        if written.returncode:
            raise ReachstudyError(f"cannot write the crontab: {written.stderr.decode().strip()}")
    return len(others) < len(lines)


def _crontab(argument: str, text: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    if not shutil.which("crontab"):
        raise ReachstudyError("crontab is not installed; install cron, or use --format systemd")
    environment = os.environ | {"LC_ALL": "C"}
    return subprocess.run(["crontab", argument], input=text, capture_output=True, env=environment)
