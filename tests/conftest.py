import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from evcs_cli import main

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of public data that docs/scenarios.md lists. It is not part of the repository."""
    folder = Path(os.environ.get("EVCS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data is absent; set EVCS_DATA to its folder")
    return folder


@pytest.fixture
def evcs(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder. Returns its JSON, or the message if it is meant to fail."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0, text=False):
        returned = main([*map(str, arguments), *([] if text else ["--json"])])
        out, err = capsys.readouterr()
        assert returned == code, err
        if code == 2:
            assert out == ""
            return err
        return out if text else json.loads(out)

    return run
