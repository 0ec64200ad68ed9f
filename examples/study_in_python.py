"""The study of nguyen-dupuis.toml."""

import agents
from planning import Study, run_study

stages = {"traffic": {"net": "nguyen-dupuis"}, "site": {"wireless": 2, "fast": 2, "parking": 1}}
stages |= {"size": {"min_throughput": 0.9, "max_wait_minutes": 10}, "price": {"policy": "generalist"}}
stages |= {"grid": {"feeder": "case33bw"}, "sweep": {"growth": [1, 1.5]}}
study = Study.from_dict({"name": "Charging on the Nguyen-Dupuis network"} | stages)
if __name__ == "__main__":
    print(run_study(study, "study", agents.load_policy).to_frame())
