"""The served pages, over real HTTP and in a real browser."""

import json
import shutil
import signal
import subprocess
from http.client import HTTPConnection
from urllib.parse import quote, urlsplit

import pytest
from playwright.sync_api import expect
from support import COMMAND, PATIENCE, ROOT, command, snapshot, sobol, studied, write_model

import reachstudy

AWKWARD = "<img src=x onerror=alert(1)> & co"
PAPER = {"problems": "paper", "schemes": ["powell", "guarded"], "starts": sobol(8)}


@pytest.fixture(scope="module")
def root(tmp_path_factory, client):
    outside = tmp_path_factory.mktemp("service")
    root = outside / "root"
    reachstudy.run(PAPER | {"traces": 0.3}, root / "team/paper", client)
    command("check", root / "team/paper", "--scheduler", client.scheduler.address)
    shutil.copytree(ROOT / "tests/data/format-2", root / AWKWARD)
    shutil.copytree(root / AWKWARD, outside / "secret")
    (root / "linked").symlink_to(outside / "secret")
    shutil.copytree(root / AWKWARD, root / "leaky", ignore=shutil.ignore_patterns("runs"))
    (root / "leaky/runs").symlink_to(outside / "secret/runs")
    min((shutil.copytree(root / AWKWARD, root / "broken") / "runs").iterdir()).write_text("?")
    model = write_model(outside, f"open({str(outside / 'ran')!r}, 'w')\ndef f(x): return x @ x")
    table = {"function": f"{model}:f", "start": [1]}
    studied(root / "model", table, client=client, traces=0)
    (outside / "ran").unlink()
    return root


@pytest.fixture(scope="module")
def url(root):
    words = [*COMMAND, "serve", root, "--port", "0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
        yield server.stdout.readline().strip()
        server.send_signal(signal.SIGINT)
        assert server.wait(20) == 0


def get(url, path, query=None, method="GET", **headers):
    parts = urlsplit(url)
    connection = HTTPConnection(parts.hostname, parts.port, timeout=PATIENCE)
    connection.request(method, f"{path}?{parts.query if query is None else query}", None, headers)
    answer = connection.getresponse()
    return answer.status, answer.read().decode(errors="replace")


def test_the_list(url):
    assert url.startswith("http://127.0.0.1:")
    studies = {study["name"]: study for study in json.loads(get(url, "/api/studies")[1])}
    assert {name: study["state"] for name, study in studies.items()} == {
        **dict.fromkeys(["team/paper", AWKWARD, "model"], "complete"),
        **dict.fromkeys(["leaky", "broken"], "damaged"),
    }
    paper = studies["team/paper"]
    assert (paper["stored"], paper["planned"], paper["check"]["verdict"]) == (16, 16, "identical")


@pytest.mark.parametrize("path", ["/", "/api/studies", "/studies/model/report/index.html", "/x"])
def test_each_route_needs_the_token_and_our_host(url, path):
    assert [get(url, path, query)[0] for query in ("", "token=wrong", "token=%ff")] == [403] * 3
    assert get(url, path, Host="elsewhere.example")[0] == 403
    assert get(url, path, method="POST")[0] == 405


@pytest.mark.parametrize(
    "path",
    [
        *(f"/studies/{name}/download/runs.csv" for name in ("..%2Fsecret", "linked", "leaky")),
        "/studies/model/report/../../../secret/manifest.json",
        "/studies/model/download/manifest.json",
    ],
)
def test_nothing_outside_is_served(url, path):
    assert get(url, path)[0] in (404, 422)


def test_it_changes_nothing_and_runs_no_code(url, root):
    before = snapshot(root)
    for page in ("report/index.html", "download/best.csv", "download/runs.xlsx"):
        assert get(url, f"/studies/model/{page}")[0] == 200
    assert "reachstudy show" in get(url, "/studies/model/run")[1]
    assert get(url, f"/studies/{quote(AWKWARD, safe='')}/download/prices.csv")[0] == 200
    assert (snapshot(root), (root.parent / "ran").exists()) == (before, False)


def test_in_a_browser(url, root, browser, client):
    tab, faults = browser.new_page(viewport={"width": 375, "height": 800}), []
    tab.on("dialog", faults.append)
    tab.on("pageerror", faults.append)
    tab.goto(url)
    expect(tab.get_by_role("link", name=AWKWARD)).to_be_visible()
    assert tab.evaluate("document.documentElement.scrollWidth") == 375
    row = tab.get_by_role("row").filter(has_text="team/paper")
    row.get_by_role("link", name="team/paper").click(timeout=1000 * PATIENCE)
    expect(tab.locator("body")).to_contain_text("16 runs")
    tab.go_back()
    reachstudy.run(PAPER | {"starts": sobol(9), "traces": 0.3}, root / "team/paper", client)
    expect(row).to_contain_text("18 of 18", timeout=20_000)
    row.get_by_role("link", name="team/paper").click(timeout=1000 * PATIENCE)
    expect(tab.locator("body")).to_contain_text("18 runs")
    tab.go_back()
    row.get_by_role("link", name="identical").click()
    expect(tab.locator("body")).to_contain_text("identical")
    tab.go_back()
    row.get_by_role("link", name="more").click()
    tab.get_by_role("button", name="Show").click(timeout=1000 * PATIENCE)
    expect(tab.locator("table")).to_contain_text("objective")
    assert not faults
