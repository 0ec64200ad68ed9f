"""The files of a training run."""

import platform
import shutil
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from agents.generalist.policy import MARKER
from agents.learning.settings import Settings
from agents.policies.network import DESCRIPTION_FILE, WEIGHTS_FILE
from evcs_gym.errors import InputError, option
from evcs_gym.io import file_name, storage
from evcs_gym.scenario import Scenario, load_scenario, save_scenario

CONFIG = "config.json"
SCENARIO = "scenario.toml"
CHECKPOINT = "checkpoint.safetensors"
LOGS = "tensorboard"
HISTORY = "history.json"
REPORT = "report.json"
FIGURE = "day.png"
_FILES = (CONFIG, SCENARIO, CHECKPOINT, HISTORY, REPORT, FIGURE, MARKER, DESCRIPTION_FILE, WEIGHTS_FILE)
_PACKAGES = ("evcs-gym", "stable-baselines3", "torch", "gymnasium", "numba", "numpy")


def new_folder(name: str) -> Path:
    """Make and return the first of `runs/NAME-1`, `runs/NAME-2`, … that no other process has made."""
    Path("runs").mkdir(exist_ok=True)
    number = 1
    while True:
        path = Path("runs", f"{file_name(name)}-{number}")
        try:
            path.mkdir()
        except FileExistsError:
            number += 1
        else:
            return path


@dataclass(frozen=True)
class RunFolder:
    """The folder that holds a run's settings, scenario, checkpoint and policy."""

    path: Path

    def check_free(self, *, force: bool) -> None:
        """Raise InputError if the folder holds a run that may not be replaced."""
        if self.path.is_file():
            raise InputError(f"{self.path}: is a file, but a run needs a folder there; choose another {option('out')}")
        taken = [name for name in (*_FILES, LOGS) if (self.path / name).exists()]
        if taken and not force:
            raise InputError(
                f"{self.path}: already holds {taken[0]}; go on with {option('resume')}, choose another "
                f"{option('out')}, or replace the run with {option('force', True)}"
            )

    def clear(self) -> None:
        """Remove an earlier run's files, and no others."""
        shutil.rmtree(self.path / LOGS, ignore_errors=True)
        for name in _FILES:
            (self.path / name).unlink(missing_ok=True)

    def start(self, scenario: Scenario, settings: Settings, *, force: bool) -> None:
        """Record what is about to run. With `force`, it takes the place of an earlier run."""
        self.check_free(force=force)
        self.clear()
        save_scenario(scenario, self.path / SCENARIO)
        versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
        storage.write_json(self.path / CONFIG, {"settings": settings.model_dump(), "versions": versions})

    def read(self) -> tuple[Scenario, Settings]:
        """Return the run's scenario and settings. Raises InputError if the folder holds no run."""
        if not (self.path / CONFIG).is_file():
            raise InputError(f"{self.path}: is not a run folder, as it has no {CONFIG}; give the folder of a training")
        settings = storage.read_json(self.path / CONFIG, "settings")["settings"]
        return load_scenario(self.path / SCENARIO), Settings.from_dict(settings, str(self.path / CONFIG))
