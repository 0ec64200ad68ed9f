"""A wheel holds everything that the packages need, and works wherever it is installed."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("evcs_gym", "agents", "planning", "evcs_cli")

# `quote` is compiled and cached in the same way as a step, in a fraction of the time.
FIRST_USE = """
import json, sys, evcs_gym
heavy = [name for name in ("torch", "pandas", "matplotlib") if name in sys.modules]
import gymnasium
from evcs_gym.simulator import quote
scenario = gymnasium.make("evcs/TwoStations-v0").unwrapped.scenario
rates = quote(scenario, [0], [[-1, 1]])["arrival_rate"].tolist()
print(json.dumps({"file": evcs_gym.__file__, "heavy": heavy, "rates": rates}))
"""


def files_in(folder):
    return {path.relative_to(folder).as_posix() for name in PACKAGES for path in (folder / name).rglob("*.*")}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the sources, so that building leaves nothing behind in the checkout."""
    folder = tmp_path_factory.mktemp("source")
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def site(source, tmp_path_factory):
    """The unpacked wheel, under a path with a space and an accent."""
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, stdout=subprocess.DEVNULL)
    folder = tmp_path_factory.mktemp("installed") / "Mes données"
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(folder)
    return folder


@pytest.fixture(scope="module")
def first_use(site):
    """What a new process reports after its first compiled call, where no cache can be written."""
    # A file in the place of each cache folder stops even root from writing one.
    for folder in {path.parent for path in site.rglob("*.py")} | {site.parent}:
        (folder / "__pycache__").touch()
    nowhere = str(site.parent / "__pycache__")
    settings = {"PYTHONPATH": str(site), "HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    return json.loads(subprocess.check_output([sys.executable, "-c", FIRST_USE], cwd=site, env=os.environ | settings))


def test_the_wheel_holds_every_module_and_data_file(source, site):
    shipped = files_in(site)
    assert shipped == files_in(source)
    assert {".toml", ".safetensors", ".html", ".typed"} < {Path(name).suffix for name in shipped}


def test_it_works_where_nothing_can_be_written_under_a_path_with_accents(site, first_use):
    assert Path(first_use["file"]).is_relative_to(site)
    assert first_use["rates"] == [[21, pytest.approx(31 - 20)]]


def test_importing_stays_light(first_use):
    assert first_use["heavy"] == []
