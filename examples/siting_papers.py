"""Repeat the comparison of each siting paper: python siting_papers.py [abdalrahman] [zhang] [wu] [tang].

The papers' traffic is not available, so stand-ins take its place. The tables therefore show the direction of each
result, and not the paper's numbers, which the docstrings quote.
"""

import sys

from markdown_table import show

from planning import SiteOptions, site, traffic


def abdalrahman() -> None:
    """Compare flow capture with the refuelling model on Nguyen-Dupuis, as in Figure 2.7 of the thesis.

    There they cover up to 60.55% and 43.9% of the traffic. Our own assignment takes the place of SUMO's.
    """
    flows = traffic.assign_dynamic(*traffic.nguyen_dupuis())
    rows = []
    for count in (2, 3, 4, 5):
        row: dict[str, object] = {"Fast stations": count}
        for method in ("flow-capture", "refuelling"):
            plan = site(flows, SiteOptions(method=method, fast=count, assumptions="paper"))
            row[f"Trips that can finish, `{method}`"] = f"{plan.summary.drivable_share:.1%}"
        rows.append(row)
    show(rows)


def zhang() -> None:
    """Compare the profit method with building every profitable site, on a made-up city in place of Cologne.

    The paper gets 105% of the profit with 43% of the stations and 83% of the chargers.
    """
    flows = traffic.assign_static(*traffic.grid_city(8, 8, trips=400_000))
    searches = site(flows, SiteOptions(method="profit", assumptions="paper")).tables["comparison"]
    baseline = searches[0]
    rows = []
    for search in searches:
        row = {"Plan": search["plan"]}
        for key in ("stations", "chargers", "profit"):
            row[key.capitalize()] = f"{search[key]:,.0f} ({search[key] / baseline[key]:.0%})"
        rows.append(row)
    show(rows)


def wu() -> None:
    """Run the three loss models with either rule for capacity, on a made-up city. They aim to serve 90% of drivers.

    The paper simulates mean service rates of 29% (nominal), 25% (stochastic) and 71% (robust).
    """
    flows = traffic.assign_static(*traffic.grid_city(4, 4))
    options = SiteOptions(max_sites=6, time_limit=30, assumptions="paper")
    rows = []
    for method, protection in (("nominal", {}), ("stochastic", {}), ("robust", {"gamma": 3})):
        for rule in ("linear", "Erlang B"):
            plan = site(flows, options.replace(method=method, linear_rule=rule == "linear", **protection))
            usual, design = plan.records["service"]
            rows.append(
                {
                    "Model": method,
                    "Rule": rule,
                    "Stations": plan.summary.new_stations,
                    "Chargers": plan.summary.new_chargers,
                    "Served, usual peak": f"{usual.simulated:.1%}",
                    "Served, design demand": f"{design.simulated:.1%}",
                }
            )
    show(rows)


def tang() -> None:
    """Compare the paper's genetic search with a search over placements alone, on Nguyen-Dupuis.

    The paper finds 3 stations with 185 chargers, for 52,000.
    """
    flows = traffic.assign_dynamic(*traffic.nguyen_dupuis())
    plan = site(flows, SiteOptions(method="wait-limit", customer="kwh", assumptions="paper"))
    show(
        [
            {"Search": row.search, "Stations": row.stations, "Chargers": row.chargers, "Cost": f"{row.cost:,.0f}"}
            for row in plan.records["comparison"]
        ]
    )


if __name__ == "__main__":
    papers = {paper.__name__: paper for paper in (abdalrahman, zhang, wu, tang)}
    names = sys.argv[1:] if len(sys.argv) > 1 else list(papers)
    if not set(names) <= set(papers):
        sys.exit(f"choose from {', '.join(papers)}")
    for name in names:
        papers[name]()
