"""Running a study: its stages, their reuse, the command and the report."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import by_hand
import pandas as pd
import pytest
from builders import network, station
from feeder_builders import shorten_service_checks

import agents
from evcs_gym import InputError, load_scenario, save_scenario
from evcs_gym.io import plain
from planning import Study, load_study, run_study
from planning.appraisal.sensitivity import sensitivities
from planning.study.store import images_of

HOSTILE = "<script>document.title='run'</script>"
STUDY = """
name = "<b>Town</b>"
scenario = "s.toml"
size = {}
price = { policy = "lowest", resize = false, allow_flat = false }
sweep = { growth = [1, 2] }
"""


@pytest.fixture(scope="module", autouse=True)
def quickly():
    """These tests are about running a study, so its appraisal leaves out the sensitivities."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr("planning.appraisal.appraising.sensitivities", lambda *arguments: ())
        yield


def leave_out_figures(monkeypatch):
    monkeypatch.setattr("planning.study.store.images_of", lambda plan: {})


@pytest.fixture
def no_figures(monkeypatch):
    leave_out_figures(monkeypatch)


def write_study(folder):
    stations = [
        station(name, rate=4, elasticity=0.5, latitude=40 + k / 100, longitude=-105, site={"max_chargers": 12})
        for k, name in enumerate([HOSTILE, "=1+1"])
    ]
    save_scenario(network(*stations, objective="profit"), folder / "s.toml")
    (folder / "study.toml").write_text(STUDY)
    return folder


@pytest.fixture
def folder(tmp_path):
    return write_study(tmp_path)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, quickly):
    """The result of `STUDY`, run once in this process."""
    folder = write_study(tmp_path_factory.mktemp("study"))
    with pytest.MonkeyPatch.context() as monkeypatch:
        leave_out_figures(monkeypatch)
        return run_study(folder / "study.toml", folder / "out", agents.load_policy, workers=0)


def test_stages_are_reused_until_their_inputs_change(evcs, folder, no_figures, undisturbed):
    def run(text, code=0):
        (folder / "study.toml").write_text(text)
        return evcs("study", "study.toml", "--out", "out", "--workers", 0, code=code)

    first = plain(undisturbed.to_dict())
    assert first["stages_reused"] == 0 and first["cases"][0]["chargers"] < first["cases"][1]["chargers"]
    shutil.copytree(undisturbed.folder, folder / "out")
    assert run(STUDY) == first | {"stages_reused": 4, "report": str(Path("out/report.html"))}
    assert run(STUDY.replace("lowest", "highest"))["stages_reused"] == 2
    failing = run(STUDY.replace("[1, 2]", "[1, 50]"), code=1)
    assert failing["cases"][0] == first["cases"][0] and "max_chargers" in failing["cases"][1]["error"]
    assert [path.name for path in (folder / "out/plans").iterdir()] == ["case-1.toml"]
    assert load_scenario("out/plan.toml").names == (HOSTILE, "=1+1")
    assert pd.read_csv("out/tables/size-stations.csv")["station"][1] == "'=1+1"
    features = json.loads((folder / "out/sites.geojson").read_text())["features"]
    assert features[1]["geometry"]["coordinates"] == [-105, 40.01]


def test_from_a_road_network_through_every_stage(tmp_path, monkeypatch):
    def only_the_map(plan):
        return images_of(replace(plan, figures={name: draw for name, draw in plan.figures.items() if name == "map"}))

    monkeypatch.setattr("planning.study.store.images_of", only_the_map)
    shorten_service_checks(monkeypatch)
    (tmp_path / "pv.csv").write_text("hour,pv_kw\n" + "".join(f"{h},{max(6 - abs(h - 12), 0)}\n" for h in range(24)))
    study = Study.from_dict(
        {
            "traffic": {"net": "nguyen-dupuis", "assignment": "static"},
            "site": {"fast": 1, "relocate_rounds": 1, "adoption": {"ev_share": 0.1}},
            "size": {},
            "price": {"policy": "mine", "episodes": 50},
            "grid": {},
            "solar": {"pv": tmp_path / "pv.csv", "sizes": 5, "windows": 20, "window_days": 7},
        }
    )
    result = run_study(study, tmp_path / "out", {"mine": lambda scenario: agents.load_policy("queue-rule", scenario)})
    plans, report = result.cases[0].plans, result.report.read_text(encoding="utf-8")
    assert list(plans) == ["site", "relocate", "size", "price", "solar", "grid", "simulate"]
    assert plans["relocate"].summary.gain > plans["relocate"].summary.gain_ci95 and len(result.scenario.stations) == 2
    assert result.rows[0]["capital_cost"] == pytest.approx(by_hand.capital_and_upkeep(tmp_path / "out/plan.toml")[0])
    assert sum(result.cases[0].costs.values()) == pytest.approx(result.rows[0]["capital_cost"])
    assert plans["simulate"].figures["map"]().axes[0].images
    assert re.findall("<h2.*>(.*)</h2>", report)[:2] == ["Sites", "Money"] and "<h2>Feeder</h2>" in report
    assert "Total" not in report
    assert str(tmp_path) not in report
    assert "<h3>Moving the sites</h3>" in report and "`" not in report


def test_the_siting_stage_is_reused_when_a_later_stage_changes(tmp_path, no_figures):
    study = Study(traffic={"net": "nguyen-dupuis", "assignment": "static"}, site={"fast": 1})
    first, second = (run_study(study.replace(growth=growth), tmp_path) for growth in (1, 0.5))
    assert (first.reused, second.reused) == ((), ("site",))
    assert second.rows[0]["served"] < 0.6 * first.rows[0]["served"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[size]", "exactly one of"),
        ('scenario = "s.toml"\n[sise]', "did you mean 'size'"),
        ('log = "gone.csv"', "gone.csv"),
        ('scenario = "s.toml"\n[sweep]\npolicy = ["flat"]', "needs price"),
        ('scenario = "s.toml"\n[price]\npolicy = "optimum"', "did you mean 'optimal'"),
        ('format_version = 2\nscenario = "s.toml"', "upgrade"),
    ],
)
def test_bad_studies(evcs, folder, text, message):
    (folder / "study.toml").write_text(text)
    assert message in evcs("study", "study.toml", "--out", "out", code=2)


def test_a_failed_check_is_said_first_and_fails_the_command_only_if_it_is_strict(evcs, tmp_path, no_figures):
    save_scenario(network(station(rate=1, site={"max_power_kw": 150})), "s.toml")
    (tmp_path / "study.toml").write_text('scenario = "s.toml"\nsweep = { growth = [2] }')
    arguments = ("study", "study.toml", "--out", "out", "--workers", 0)
    failure = "Chargers' draw at a site, kW is 450 against a limit of 150 (tightest at a)."
    failures = [failure, f"Case 2: {failure}"]
    assert list(evcs(*arguments).items())[:2] == [("checks_passed", False), ("failures", failures)]
    verdict, *lines = evcs(*arguments, "--strict", code=1, text=True).splitlines()
    assert verdict.startswith("The final plan fails 1 of its 1 check.") and lines[:2] == failures
    save_scenario(network(station(rate=1, site={"max_power_kw": 450})), "s.toml", force=True)
    (tmp_path / "study.toml").write_text('scenario = "s.toml"')
    assert evcs(*arguments, "--strict")["checks_passed"]
    assert [evcs(*arguments, *flags)["stages_reused"] for flags in ([], ["--force"])] == [1, 0]


def test_other_peoples_files_are_not_replaced(folder):
    (folder / "report.html").write_text("mine")
    with pytest.raises(InputError, match="force=True"):
        run_study(folder / "study.toml", folder, agents.load_policy)


def test_a_killed_study_goes_on_from_its_finished_stages(evcs, folder, no_figures, undisturbed):
    arguments = ["study", "study.toml", "--out", "out", "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "evcs_cli", *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(folder.glob("out/stages/size-*.json")):
            time.sleep(0.01)
        second_run = evcs(*arguments, code=2)
        process.kill()
    assert "another run" in second_run and not (folder / "out/report.html").exists()
    resumed = evcs(*arguments[:-1], 0)
    assert resumed["stages_reused"] >= 1
    assert resumed["cases"] == undisturbed.rows


def test_a_sweep_on_dask_gives_the_same_numbers(folder, no_figures, undisturbed):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = run_study(
            folder / "study.toml", folder / "remote", agents.load_policy, scheduler=cluster.scheduler_address
        )
    assert remote.rows == undisturbed.rows


PROBE = """<iframe src="out/report.html" width="360" onload="const d = this.contentDocument;
    document.title = JSON.stringify({
    title: d.title, scripts: d.scripts.length, text: d.querySelectorAll('tbody')[0].rows[0].cells[0].textContent,
    broken: [...d.images].filter(image => !image.naturalWidth).length, images: d.images.length,
    links: [...d.querySelectorAll('[src], [href]')].map(e => e.getAttribute('src') || e.getAttribute('href'))
        .filter(u => !/^(data:|#)/.test(u)),
    requests: d.defaultView.performance.getEntriesByType('resource').length,
    overflow: d.documentElement.scrollWidth - d.documentElement.clientWidth})"></iframe>"""


def test_the_report_in_chromium(folder, monkeypatch):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    monkeypatch.setattr("planning.appraisal.appraising.sensitivities", sensitivities)  # a figure shows them
    run_study(load_study(folder / "study.toml").replace(sweep={}), folder / "out", agents.load_policy)
    (folder / "probe.html").write_text(PROBE)
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync allow-file-access-from-files dump-dom"
    )
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={folder / 'profile'}",
        (folder / "probe.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(re.search("<title>(.*?)</title>", page)[1].replace("&lt;", "<").replace("&gt;", ">"))
    assert seen == {
        "title": "<b>Town</b>",
        "scripts": 0,
        "text": HOSTILE,
        "broken": 0,
        "images": 3,
        "links": [],
        "requests": 0,
        "overflow": 0,
    }
