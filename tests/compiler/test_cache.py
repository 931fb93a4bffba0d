import os
import shutil
import subprocess

from support import COMMAND, ROOT, need


def test_a_read_only_install_with_no_home(tmp_path):
    script = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'
    read_only = ["unshare", "--mount", "sh", "-c", script, ROOT / "reachstudy"]
    need(shutil.which("unshare") and not subprocess.run([*read_only, "true"]).returncode, "root")
    homeless = os.environ | {"HOME": "/proc/none", "XDG_CACHE_HOME": "", "TMPDIR": str(tmp_path)}
    run = [*read_only, *COMMAND, "run", ROOT / "studies/table3.toml"]
    racing = [subprocess.Popen([*run, "--out", name], env=homeless, cwd=tmp_path) for name in "ab"]
    assert [process.wait(120) for process in racing] == [0, 0]
    assert len(list(tmp_path.glob("reachstudy-cache-*/*-lanes-*"))) == 1
