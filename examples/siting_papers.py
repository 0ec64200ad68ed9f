"""Each siting paper's own comparison, on stand-in traffic: python siting_papers.py [abdalrahman] [zhang] [wu]
[tang]."""

import sys

from markdown_table import show

from planning import SiteOptions, site, traffic


def abdalrahman() -> None:
    """Figure 2.7, on Nguyen-Dupuis with our own assignment in place of SUMO's."""
    flows, rows = traffic.assign_dynamic(*traffic.nguyen_dupuis()), []
    for count in (2, 3, 4, 5):
        plans = {
            method: site(flows, SiteOptions(method=method, fast=count, assumptions="paper"))
            for method in ("flow-capture", "refuelling")
        }
        rows.append(
            {"Fast stations": count}
            | {
                f"Trips that can finish, `{method}`": f"{plan.facts['drivable_share']:.1%}"
                for method, plan in plans.items()
            }
        )
    show(rows)


def zhang() -> None:
    """Against building every profitable site, on a made-up city in place of Cologne."""
    plan = site(
        traffic.assign_static(*traffic.grid_city(8, 8, trips=400_000)),
        SiteOptions(method="profit", assumptions="paper"),
    )
    rows = plan.tables["comparison"]
    show(
        [
            {"Plan": row["plan"]}
            | {
                key.capitalize(): f"{row[key]:,.0f} ({row[key] / rows[0][key]:.0%})"
                for key in ("stations", "chargers", "profit")
            }
            for row in rows
        ]
    )


def wu() -> None:
    """The three models with either capacity rule, on a made-up city. The target is 90% served."""
    flows, rows = traffic.assign_static(*traffic.grid_city(4, 4)), []
    for method in ("nominal", "stochastic", "robust"):
        for linear in (True, False):
            plan = site(
                flows,
                SiteOptions(
                    method=method,
                    linear_rule=linear,
                    gamma=3 if method == "robust" else 1,
                    max_sites=6,
                    time_limit=30,
                    assumptions="paper",
                ),
            )
            usual, design = (f"{row['simulated']:.1%}" for row in plan.tables["service"])
            size = {
                "Stations": len(plan.scenario.stations),
                "Chargers": sum(s.chargers for s in plan.scenario.stations),
            }
            rows.append(
                {"Model": method, "Rule": "linear" if linear else "Erlang B"}
                | size
                | {"Served, usual peak": usual, "Served, design demand": design}
            )
    show(rows)


def tang() -> None:
    """The paper's genetic search beside a search over placements alone, on Nguyen-Dupuis with stand-in trips."""
    plan = site(
        traffic.assign_dynamic(*traffic.nguyen_dupuis()),
        SiteOptions(method="wait-limit", customer="kwh", assumptions="paper"),
    )
    show(
        [
            {
                "Search": row["search"],
                "Stations": row["stations"],
                "Chargers": row["chargers"],
                "Cost": f"{row['cost']:,.0f}",
            }
            for row in plan.tables["comparison"]
        ]
    )


if __name__ == "__main__":
    papers = {paper.__name__: paper for paper in (abdalrahman, zhang, wu, tang)}
    for name in sys.argv[1:] or papers:
        papers[name]()
