"""Plan a made-up town from its map, train a pricing policy on the plan, and connect it: python plan_a_town.py.

For your own town, pass the path of an OpenStreetMap extract in place of the made-up one.
"""

import agents
import evcs_gym
import planning
from evcs_gym.plots import save_figure
from planning.town import load_town, write_made_up_town

town = load_town(write_made_up_town("town.osm", blocks=12, car_parks=16))
plan = planning.site(town, planning.SiteOptions(fast=2, parking=3))
print(plan.status, plan.to_frame("stations"), plan.to_frame("served").round(1), sep="\n")
save_figure(plan.figures["map"](), "town-map.png")

run = agents.train(plan.scenario, "town-run", steps=20_000, force=True)
print(evcs_gym.evaluate(run.policy, plan.scenario, episodes=100))

connected = planning.connect(plan.scenario, "case33bw")
print(connected.status, connected.to_frame("costs").round(), sep="\n")
evcs_gym.save_scenario(connected.scenario, "town.toml", force=True)
