"""Make a generalist's run the shipped weights: python scripts/ship_generalist.py RUN_FOLDER."""

import sys
import warnings
from functools import partial
from pathlib import Path

from agents import load_policy
from agents.generalist.policy import MARKER, save_actor, shipped
from agents.generalist.training import pooled_score
from agents.policies.network import NetworkPolicy
from evcs_gym.io import storage

folder = Path(sys.argv[1])
notes, config = storage.read_json(folder / MARKER), storage.read_json(folder / "config.json")
warnings.simplefilter("ignore")
flags = "--seed {seed} --steps {steps}".format(**config["settings"])
notes["command"] = f"evcs train --generalist --objective {notes['objective']} {flags}"
notes["pooled_score"] = round(pooled_score(partial(load_policy, folder), notes["objective"]), 3)
save_actor(shipped(notes["objective"]), NetworkPolicy.load(folder).layers, notes | config)
print(notes)
