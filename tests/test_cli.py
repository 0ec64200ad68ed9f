import subprocess
import sys

import pytest
from builders import network, station

from evcs_gym import save_scenario


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evaluate", "optimum"], "did you mean 'optimal'"),
        (["evaluate", "flat", "--scenario", "TwoStation"], "did you mean 'TwoStations-v0'"),
        (["evaluate", "lowest", "--episodes", "0"], "episodes"),
        (["evaluate", "lowest", "--episodes", "many"], "--episodes"),
        (["evaluate", "lowest", "--seed", "-1"], "seed"),
        (["evaluate", "lowest", "--plot", "x.doc"], ".png"),
        (["simulate", "missing.toml"], "missing.toml"),
        (["simulate", "TwoStations", "--days", "nan"], "days"),
        (["fit", "missing.csv", "--out", "x.toml"], "missing.csv"),
        (["fit", "missing.csv", "--out", "x.toml", "--growth", "-2"], "growth"),
        (["train", "--resume", "nowhere"], "not a run folder"),
        (["train", "--steps", "0"], "steps"),
        (["train", "--preset", "thesis", "--algo", "ppo"], "td3"),
        (["site", "--out", "x.toml", "--seed", "-1"], "seed"),
        (["site", "--out", "x.toml", "--set", "gama=2"], "did you mean 'gamma'"),
        (["size", "TwoStations", "--out", "x.toml", "--min-throughput", "90"], "min_throughput"),
        (["size", "TwoStations", "--out", "x.toml", "--policy", "td3"], "--retrain"),
        (["grid", "TwoStations", "--out", "x.toml", "--bus", "nort=3"], "did you mean 'north'"),
        (["solar", "TwoStations", "--out", "x.toml", "--pv", "missing.csv"], "missing.csv"),
        (["tarin"], "tarin"),
    ],
)
def test_bad_input_exits_2_with_one_message(evcs, arguments, message):
    assert message in evcs(*arguments, code=2)


def test_names_stay_text_in_the_terminal_and_in_plots(evcs, tmp_path):
    save_scenario(network(station("[bold]$\\x{$[/red]:smile:\x1b[2J"), name="[/oops]"), "s.toml")
    out = evcs("evaluate", "lowest", "--scenario", "s.toml", "--episodes", 5, "--plot", "day.png", text=True)
    assert "[bold]$\\x{$[/red]:smile:\\x1b[2J" in out
    assert (tmp_path / "day.png").exists()


def test_one_episode_has_no_interval(evcs):
    assert evcs("evaluate", "optimal", "--episodes", 1)["ci95"] is None
    assert "nan" not in evcs("evaluate", "highest", "--episodes", 1, text=True)


def test_help_imports_nothing_heavy():
    code = "import sys, evcs_cli; evcs_cli.main(['--help']); assert 'numpy' not in sys.modules"
    assert "simulate" in subprocess.check_output([sys.executable, "-c", code], text=True)
