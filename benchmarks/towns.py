"""Planning towns: real extracts, a large made-up one, and all methods on the same drivers."""

import tempfile
from pathlib import Path

from benchmarks.measuring import Table, command, data, row
from planning import SiteOptions, site, traffic
from planning.siting.methods import METHODS
from planning.town import write_made_up_town


def _planned(name: str, *flags: object) -> dict[str, str]:
    """Run `evcs site` with these flags, and return its row of time, memory and result."""
    with tempfile.TemporaryDirectory() as folder:
        plan, seconds, gb = command("site", *flags, "--out", "plan.toml", folder=folder)
    measured = (
        f"{seconds:.0f} s, {gb:.1f} GB, gap {plan['gap']:.1%}; {plan['candidates']:,} candidates, "
        f"{plan['new_stations']} new stations, {plan['existing_chargers']} existing chargers"
    )
    return row(name, measured, "300 s, 4 GB", seconds <= 300 and gb <= 4)


def real_towns() -> Table:
    cambridge = data("towns/cambridge")
    return [
        _planned("Central Helsinki, `--fast 3`", "--net", data("towns/Helsinki.osm.pbf"), "--fast", 3),
        _planned(
            "East Cambridge, Massachusetts, from GMNS and the AFDC list",
            *("--net", cambridge / "link.csv", "--sites", cambridge / "afdc_cambridge_ma.csv"),
        ),
    ]


def large_town() -> Table:
    with tempfile.TemporaryDirectory() as folder:
        net = write_made_up_town(Path(folder, "town.osm"), blocks=223, car_parks=910)
        flags = ("--net", net, "--population", 600_000, "--set", "max_sites=1001")
        return [
            _planned("50,176 nodes, `--fast 40 --parking 260`", *flags, "--fast", 40, "--parking", 260),
            _planned("50,176 nodes, `--budget 10000000`", *flags, "--budget", 10_000_000),
        ]


def all_methods() -> Table:
    """Run every siting method on Sioux Falls, and simulate all plans on the same drivers."""
    stem = data("roads/SiouxFalls") / "SiouxFalls"
    flows = traffic.load_traffic(traffic.TrafficSource(net=f"{stem}_net.tntp", trips=f"{stem}_trips.tntp"))
    options = SiteOptions(method="coverage", fast=4, compare=tuple(METHODS), time_limit=10)
    return [
        {
            "Method": f"`{result.method}`",
            "Stations": result.stations,
            "Chargers": result.chargers,
            "Capital": f"{result.capital:,.0f}",
            "Fast demand delivered": f"{result.share_of_fast_demand:.0%}",
            "Profit a day": f"{result.profit_a_day:,.0f}",
        }
        for result in site(flows, options).records["methods"]
    ]


SECTIONS = {"real-towns": real_towns, "large-town": large_town, "all-methods": all_methods}
