import os
import shutil
import subprocess
import sys
from pathlib import Path

import evcs_gym


def test_it_works_where_nothing_can_be_written_under_a_path_with_accents(tmp_path):
    site = tmp_path / "Mes données"
    shutil.copytree(Path(evcs_gym.__file__).parent, site / "evcs_gym", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache folder stops even root from writing one.
    for folder in {path.parent for path in site.rglob("*.py")} | {tmp_path}:
        (folder / "__pycache__").touch()
    nowhere = str(tmp_path / "__pycache__")
    settings = {"PYTHONPATH": str(site), "HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    code = (
        "import gymnasium, evcs_gym; env = gymnasium.make('evcs/TwoStations-v0'); env.reset(seed=0)\n"
        "print('donn' in evcs_gym.__file__, env.step(env.action_space.low)[4]['arrivals'].sum() > 0)"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=site, env=os.environ | settings, text=True)
        == "True True\n"
    )
