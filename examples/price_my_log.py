"""Train a pricer on a charging log: python price_my_log.py [LOG] [STEPS]. The default log is simulated.

This shows the parts one by one. `evcs price` does the whole job, and also tests the prices on held-back weeks.
"""

import sys
from pathlib import Path

import agents
import evcs_gym
from evcs_gym.data import FitOptions, fit_scenario, read_log

log = read_log(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("sessions.csv"))
scenario = fit_scenario(log, FitOptions(model="observed", growth=3)).scenario
settings = {"steps": int(sys.argv[2])} if len(sys.argv) > 2 else {}
run = agents.train(scenario, "runs/my-log", force=True, hold_qos=False, **settings)

for name, policy in (("trained", run.policy), ("flat", agents.load_policy("flat", scenario))):
    result = evcs_gym.evaluate(policy, scenario, episodes=500)
    print(f"{name}: return {result.mean_return:.1f} ± {result.ci95:.1f}, {result.served:.1f} drivers served")
