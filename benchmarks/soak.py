"""Random kills, pauses and damaged files must end with the same bits: python benchmarks/soak.py"""

import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

import reachstudy

MODEL = "def f(x):\n    return (x[0] - 1) * (x[0] - 1) + x[1] * x[1], [x[0] + x[1] - 3], []\n"
STUDY = """schemes = "powell"
max_cycles = 3
starts = {{ kind = "sobol", count = {count}, lower = 0, upper = 5 }}
problem.model = {{ function = "model.py:f", variables = 2 }}
problem.formula = {{ minimize = "(x1 - 1)^2 + x2^4", constraints = "x1 + x2 == 3" }}
"""
FAULTS = ["kill the client", "kill a child", "pause a child", "damage a part", "damage the books"]


def _damage(files: list[Path], generator: random.Random) -> None:
    if files:
        data = bytearray((path := generator.choice(sorted(files))).read_bytes() or b" ")
        place, way = generator.randrange(len(data)), generator.randrange(3)
        data[place] ^= 1 << generator.randrange(8)
        path.unlink() if way == 0 else path.write_bytes(data[:place] if way == 1 else data)


def soak(folder: Path, faults: int, seed: int = 0) -> Counter[str]:
    generator, done, out = random.Random(seed), Counter[str](), folder / "out"
    (folder / "model.py").write_text(MODEL)
    (folder / "s.toml").write_text(STUDY.format(count=40 * faults))
    command = [
        sys.executable,
        "-m",
        "reachstudy",
        "run",
        "s.toml",
        "--out",
        "out",
        "--workers",
        "2",
    ]
    process = None
    for fault in generator.sample(FAULTS * (faults // len(FAULTS)), faults):
        if not process or process.poll() is not None:
            process = subprocess.Popen(
                [*command, "--chunk-size", "4"],
                cwd=folder,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
        before = set(out.glob("runs/*"))
        while set(out.glob("runs/*")) <= before and process.poll() is None:
            time.sleep(0.005)
        done[fault if process.poll() is None else "too late"] += 1
        if "child" in fault:
            with suppress(psutil.Error, IndexError):
                victim = generator.choice(psutil.Process(process.pid).children(recursive=True))
                victim.send_signal(signal.SIGKILL if "kill" in fault else signal.SIGSTOP)
                time.sleep(generator.uniform(0, 0.1))
                victim.resume()
            continue
        process.kill()
        process.wait()
        if "part" in fault:
            _damage(list(out.glob("*/part-*.parquet")), generator)
        elif "books" in fault:
            _damage([*out.glob("ledger.jsonl"), *out.glob("manifest.json")], generator)
    if process:
        process.kill()
        process.wait()
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    calm, shaken = reachstudy.run(folder / "s.toml", folder / "calm"), reachstudy.load(out)
    assert len(pd.read_parquet(out / "runs", columns=["run_id"])) == len(calm)
    pd.testing.assert_frame_equal(shaken.runs(), calm.runs(), check_exact=True)
    pd.testing.assert_frame_equal(shaken.traces(), calm.traces(), check_exact=True)
    return done


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("Every run is stored once, with the same bits, after", dict(soak(Path(scratch), 100)))
