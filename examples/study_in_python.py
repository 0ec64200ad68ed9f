"""The study of nguyen-dupuis.toml, run from Python and then looked into."""

from pathlib import Path

import agents
from planning import load_study, run_study

study = load_study(Path(__file__).with_name("nguyen-dupuis.toml"))

if __name__ == "__main__":
    result = run_study(study, "study", agents.load_policy)
    print(result.appraisal.to_frame("sites"))
    print(f"Net present value: {result.appraisal.npv:,.0f}")
    for check in result.cases[0].checks:
        print("passed" if check.passed else "FAILED", check.check)
