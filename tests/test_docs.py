"""The docs' code, links and reference pages, and the examples."""

import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import agents
from evcs_cli import build_app
from evcs_gym import Scenario, load_scenario
from planning import Study, load_study, run_study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the generalist")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def commands(page):
    return re.findall(r"^evcs (.*)", "".join(blocks(page, "sh")), re.M)


def run_python(page):
    Path("page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path("page.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    """The guides' commands name the reader's own files, so they are only parsed. The tutorials' are run below."""
    monkeypatch.chdir(tmp_path)
    if not page.stem.startswith("tutorial"):
        run_python(page)
    for data in map(tomllib.loads, blocks(page, "toml")):
        (Scenario if "stations" in data else Study).from_dict(data)
    for line in commands(page):
        build_app().parse_args(shlex.split(line, comments=True), exit_on_error=False)
    text = page.read_text(encoding="utf-8")
    assert "-->\n<!-- end" not in text, "a table is empty; run make bench"
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (file or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_tutorial_on_pricing(evcs):
    page = ROOT / "docs/tutorial-price.md"
    shutil.copytree(ROOT / "examples", "examples")
    (command,) = commands(page)
    assert command in commands(ROOT / "README.md")
    evcs(*shlex.split(command), "--steps", 1, "--set", "effort=0.02")
    prices = pd.read_csv("priced/prices.csv").filter(like=":00").stack()
    assert (prices > 0.45).all() and (100 * prices).round(6).mod(1).eq(0).all()
    assert "Market Square" in Path("priced/report.html").read_text(encoding="utf-8")
    run_python(page)


def test_the_tutorial_on_benchmarking(evcs, capsys, monkeypatch):
    page = ROOT / "docs/tutorial-benchmark.md"
    run_python(page)
    printed = capsys.readouterr().out
    scores = {name: float(score) for name, score in re.findall(r"^\d +(\S+) +\w+ +(\S+) +\S+$", printed, re.M)}
    assert 0 < scores["surge"] < scores["queue-rule"] < scores["optimal"] == pytest.approx(1, abs=0.03)
    assert Path("runs/tutorial/scores.png").exists()

    (learner,) = (block for block in blocks(page, "python") if "def train_ppo" in block)
    Path("my_agent.py").write_text("import agents\n" + learner.replace("30_000", "1"), encoding="utf-8")
    monkeypatch.delitem(sys.modules, "my_agent", raising=False)
    (command,) = commands(page)
    shorter = command.replace(" HiddenDemand Overflow", "").replace("--seeds 5", "--seeds 1")
    result = evcs(*shlex.split(shorter), "--episodes", 100, "--no-robustness", "--workers", 0)
    assert len(result["leaderboard"]) == 2 and not result["failures"]


def test_the_tutorial_on_planning(evcs):
    page = ROOT / "docs/tutorial-town.md"
    run_python(page)
    from_python = load_scenario("plan.toml")
    site, appraise, train = map(shlex.split, commands(page))
    evcs(*site, text=True)
    assert load_scenario("plan.toml").stations == from_python.stations
    assert 0 < sum(evcs(*appraise)["capital"].values()) <= 300_000
    evcs(*train, "--steps", 1, "--episodes", 10)
    assert agents.load_policy("run", "plan.toml")


def test_the_reference_pages_are_current():
    for name, text in runpy.run_path(str(ROOT / "scripts/make_reference.py"))["pages"]().items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "run scripts/make_reference.py"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_pricing_a_log(example):
    trained, flat = map(
        float, re.findall(r"return (\S+)", example("price_my_log.py", ROOT / "examples/sessions.csv", 200_000))
    )
    assert trained > flat


def test_benchmarking_an_agent(example):
    assert float(re.search(r"reinforce +(\S+)", example("benchmark_my_agent.py"))[1]) > 0.5


def test_planning_a_town(example):
    assert "Optimal" in example("plan_a_town.py")
    assert load_scenario("town.toml").energy.feeder_headroom_kw


def test_the_three_stations(example):
    admitted = [float(share) for share in re.findall(r"\] \| 0\.\d+ / (0\.\d+)", example("three_stations.py"))]
    assert admitted and min(admitted) >= 0.9


def test_the_example_studies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(ROOT / "examples/study_in_python.py"))["study"].site.fast == 3
    from_a_log = load_study(ROOT / "examples/from-a-log.toml")
    assert len(from_a_log.cases) == 4
    (case,) = run_study(from_a_log.replace(sweep={}), "study", agents.load_policy, workers=0).to_dict()["cases"]
    assert case["chargers"] > 7
