"""Cluster files, and the job scripts that they give."""

import socket
import sys

import dask
import pytest
from support import ROOT

from reachstudy.clusters.cluster_file import cluster_class, jobqueue_options, read_cluster_file
from reachstudy.clusters.job_states import job_states


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('waltime = "1:00"', "did you mean 'walltime'"),
        ('kind = "slrum"', "did you mean 'slurm'"),
        ('queue = "a\\nrm x"', "queue"),
        ("jobs = 0", "jobs"),
    ],
)
def test_a_bad_cluster_file(cli, local, tmp_path, line, words):
    (tmp_path / "c.toml").write_text(f'cores = 1\nmemory = "1GB"\n{line}')
    result = cli("run", local[0], "--cluster", "c.toml")
    assert result.exit_code == 2
    assert "c.toml" in result.stderr
    assert words in result.stderr


def test_the_ready_files_use_tls_beyond_loopback():
    secured = {
        p.stem: jobqueue_options(read_cluster_file(p), False)["security"]
        for p in ROOT.glob("cluster/*.toml")
    }
    assert secured == {"slurm": True, "pbs": True, "slurm-one-node": None}


def script(tmp_path, text):
    (path := tmp_path / "c.toml").write_text(text)
    file = read_cluster_file(path)
    options = jobqueue_options(file, False)
    for key in ("scheduler_options", "shared_temp_directory", "security"):
        del options[key]
    return cluster_class(file.kind).job_cls("tcp://a:1", name="w", **options).job_script()


@pytest.mark.parametrize(
    ("kind", "lines", "theirs"),
    [
        *(
            (kind, 'walltime = "01:30:00"', {"walltime": "01:30:00"})
            for kind in ("slurm", "pbs", "moab", "oar")
        ),
        ("lsf", 'walltime = "01:29:30"', {"walltime": "01:30"}),
        (
            "sge",
            'resource_spec = "m_mem_free=2G"\njob_extra_directives = ["-pe smp 2"]',
            {"resource_spec": "m_mem_free=2G", "job_extra_directives": ["-pe smp 2"]},
        ),
        *(
            (
                "htcondor",
                f"job_extra_directives = {given}",
                {"disk": "1GB", "job_extra_directives": {"+Flavour": '"long"'}},
            )
            for given in ("""['+Flavour = "long"']""", """{ "+Flavour" = '"long"' }""")
        ),
    ],
)
def test_each_kinds_script_is_dask_jobqueues_own(tmp_path, kind, lines, theirs):
    common = f'kind = "{kind}"\ncores = 2\nmemory = "4GB"\nlog_directory = "{tmp_path}"\n'
    loopback = ["--dashboard-address", "127.0.0.1:0", "--host", "127.0.0.1"]
    theirs |= {"cores": 2, "processes": 2, "memory": "4GB", "log_directory": str(tmp_path)}
    job = cluster_class(kind).job_cls("tcp://a:1", name="w", worker_extra_args=loopback, **theirs)
    assert script(tmp_path, common + lines) == job.job_script()


def test_sge_says_what_it_cannot_ask_for(tmp_path, caplog):
    script(tmp_path, f'kind = "sge"\ncores = 4\nmemory = "4GB"\nlog_directory = "{tmp_path}"')
    assert "-pe smp 4" in caplog.text
    assert "resource_spec" in caplog.text


def test_a_sites_settings_are_obeyed_unless_the_file_differs(tmp_path):
    cluster_class("slurm")
    site = {
        "cores": 8, "processes": 2, "memory": "8GB", "python": "apptainer exec i.sif python",
        "interface": "ib0", "queue": "short", "log-directory": str(tmp_path / "site"),
        "job-script-prologue": ["module load x"], "job-extra-directives": ["--qos=low"],
        "worker-extra-args": ["--lifetime", "55m"], "scheduler-options": {"port": 8786},
    }  # fmt: skip
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        text = script(tmp_path, 'queue = "long"')
        options = jobqueue_options(read_cluster_file(tmp_path / "c.toml"), False)
    for words in (
        *("apptainer exec i.sif python -m", "--nworkers 2", "--interface ib0", "-p long"),
        *(f"{tmp_path}/site/", "module load x", "--qos=low", "--lifetime 55m"),
    ):
        assert words in text
    assert options["security"]
    assert options["scheduler_options"]["port"] == 8786


def test_a_shebang_and_variables_in_paths(tmp_path, monkeypatch):
    monkeypatch.setenv("USER", "someone")
    text = script(
        tmp_path,
        'cores = 1\nmemory = "1GB"\nshebang = "#!/bin/bash -l"\npython = "$HOME/env/bin/python"\n'
        f'local_directory = "/scratch/$USER/dask"\nlog_directory = "{tmp_path}/${{USER}}"',
    )
    assert text.startswith("#!/bin/bash -l\n")
    assert f"-e {tmp_path}/someone/" in text
    assert "\n$HOME/env/bin/python -m" in text
    assert "--local-directory /scratch/$USER/dask" in text


def test_a_network_that_is_only_loopback_is_refused_at_once(cli, local, tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "localhost")
    (tmp_path / "c.toml").write_text('cores = 1\nmemory = "1GB"\nnetwork = true')
    result = cli("run", local[0], "--cluster", "c.toml")
    assert result.exit_code == 2
    assert "resolves to 127.0.0.1" in result.stderr


@pytest.mark.parametrize(
    ("kind", "program", "listing"),
    [
        (
            "pbs",
            "qstat",
            "7.head  dask  me  0 R work\n8.head  dask  me  0 Q work\n19.head d me 0 R w",
        ),
        ("sge", "qstat", "  7 0.5 dask me r  01/01/2026\n  8 0.0 dask me qw 01/01/2026"),
        ("lsf", "bjobs", "7 RUN -\n8 PEND -\n9 EXIT -"),
        ("htcondor", "condor_q", "7 2 undefined\n8 1 undefined"),
    ],
)
def test_other_queues_listings(tmp_path, monkeypatch, kind, program, listing):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert job_states(kind, ["7"]) == {}
    (tmp_path / program).write_text(f"#!{sys.executable}\nprint({listing!r})")
    (tmp_path / program).chmod(0o700)
    assert job_states(kind, ["7", "8", "9"]) == {"7": "running", "8": "queued", "9": "ended"}
