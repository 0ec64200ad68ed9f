"""Plan a made-up town, and plug a trained policy into the plan: python plan_a_town.py."""

import agents
import evcs_gym
import planning
from planning import traffic

flows = traffic.assign_dynamic(*traffic.grid_city(4, 4, trips=30_000))
sited = planning.site(flows, planning.SiteOptions(fast=2, parking=1))

generalist = agents.load_policy("generalist", sited.scenario)
sized = planning.size_with_policy(sited.scenario, generalist, planning.PriceAwareOptions(episodes=200))
print(sized.to_frame("comparison").round(1).to_string(index=False))

connected = planning.connect(sized.scenario, "case33bw", policy=agents.load_policy("generalist", sized.scenario))
print(connected.status, connected.to_frame("costs").round().to_string(index=False), sep="\n")
evcs_gym.save_scenario(connected.scenario, "town.toml", force=True)
