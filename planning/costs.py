"""What a scenario's equipment costs to buy and to keep. Every planner takes its prices from here."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

import numpy as np

from evcs_gym.scenario import ChargerModel, ChargerType, Costs, Scenario, Station, Table
from planning.solving.results import Record


@dataclass(frozen=True)
class Amounts(Record):
    """The base of the records whose fields are all sums of money."""

    @property
    def total(self) -> float:
        """The sum of the items."""
        return float(sum(getattr(self, item.name) for item in fields(self)))

    @classmethod
    def sum(cls, parts: Iterable[Self]) -> Self:
        """Add several records, item by item."""
        parts = list(parts)
        return cls(*(float(sum(getattr(part, item.name) for part in parts)) for item in fields(cls)))


@dataclass(frozen=True)
class Capital(Amounts):
    """What has to be bought, by item, in the scenario's currency. `total` is the sum.

    Attributes:
        sites: Opening the sites that have no charger yet.
        chargers: New chargers.
        waiting_places: New waiting places.
        connection: New kW of the sites' grid connections.
        grid_upgrades: The stations' part of the feeder's reinforcement.
        storage: New battery capacity and power.
        pv: New solar panels.

    Example:
        >>> Capital(sites=100_000, chargers=80_000).total
        180000.0
    """

    sites: float = 0.0
    chargers: float = 0.0
    waiting_places: float = 0.0
    connection: float = 0.0
    grid_upgrades: float = 0.0
    storage: float = 0.0
    pv: float = 0.0


def is_own(scenario: Scenario) -> np.ndarray:
    """Return for each station whether it is the owner's, and not a competitor's."""
    return np.array([not station.site.competitor for station in scenario.stations])


def charger_price(costs: Costs, station: Station, power_kw: float | None = None) -> float:
    """Return the price of one charger at this station, by default one of the station's `power_kw`.

    The site's own price comes first for the station's power, and the catalogue's comes first for other powers.
    """
    if power_kw is None:
        power_kw = station.power_kw
    own_price = station.site.charger_cost
    if own_price is not None and (power_kw == station.power_kw or not costs.charger_model(station.kind, power_kw)):
        return own_price
    return costs.charger_price(station.kind, power_kw)


def charger_upkeep(costs: Costs, station: Station, power_kw: float) -> float:
    """Return the yearly maintenance of one charger of this power at this station."""
    model = costs.charger_model(station.kind, power_kw)
    if model and model.maintenance_per_year is not None:
        return model.maintenance_per_year
    return costs.maintenance_share * charger_price(costs, station, power_kw)


def site_price(costs: Costs, station: Station) -> float:
    """Return the price of opening this station's site."""
    own = station.site.fixed_cost
    return costs.price(station.kind, "site") if own is None else own


def waiting_place_price(costs: Costs, station: Station) -> float:
    """Return the price of one waiting place at this station."""
    own = station.site.waiting_place_cost
    return costs.price(station.kind, "waiting_place") if own is None else own


def existing_banks(station: Station) -> list[tuple[int, float, float]]:
    """Return the count, power and efficiency of the existing chargers of each type, in the order of `banks`."""
    banks = station.banks
    left = station.site.existing_chargers
    distance_kw = [abs(power - station.power_kw) for _, power, _ in banks]
    existing = list(banks)
    for k in sorted(range(len(banks)), key=distance_kw.__getitem__):
        count, power, efficiency = banks[k]
        existing[k] = (min(count, left), power, efficiency)
        left -= min(count, left)
    return existing


def charger_types(banks: Iterable[tuple[int, float, float]]) -> list[ChargerType]:
    """Return a station's `charger_types` for these counts, powers and efficiencies, without the empty ones."""
    return [ChargerType(count=count, power_kw=kw, efficiency=efficiency) for count, kw, efficiency in banks if count]


def draw_kw(banks: Iterable[tuple[int, float, float]]) -> float:
    """Return what these chargers draw when all of them work."""
    return sum(count * power / efficiency for count, power, efficiency in banks)


def station_capital(costs: Costs, station: Station) -> Capital:
    """Return what has to be bought at one station, apart from its share of the feeder's upgrades."""
    site, battery = station.site, station.battery
    if site.competitor:
        return Capital()
    existing = existing_banks(station)
    chargers = sum(
        (count - kept) * charger_price(costs, station, power)
        for (count, power, _), (kept, _, _) in zip(station.banks, existing, strict=True)
    )
    connection_kw = draw_kw(station.banks) if site.connection_kw is None else site.connection_kw
    connected_kw = draw_kw(existing) if site.existing_connection_kw is None else site.existing_connection_kw
    storage = 0.0
    if battery:
        nominal_kwh = max(battery.capacity_kwh - site.existing_storage_kwh, 0) / site.storage_usable_share
        new_kw = max(battery.power_kw - site.existing_storage_kw, 0)
        storage = costs.storage_per_kwh * nominal_kwh + costs.storage_per_kw * new_kw
    new_places = max(station.waiting_places - site.existing_waiting_places, 0)
    return Capital(
        sites=0.0 if site.existing_chargers else site_price(costs, station),
        chargers=chargers,
        waiting_places=new_places * waiting_place_price(costs, station),
        connection=costs.connection_per_kw * max(connection_kw - connected_kw, 0),
        storage=storage,
        pv=costs.pv_per_kw * site.new_pv_peak_kw,
    )


def station_maintenance(costs: Costs, station: Station) -> float:
    """Return the yearly maintenance of one station's chargers, battery and PV, whether new or existing."""
    if station.site.competitor:
        return 0.0
    chargers = sum(count * charger_upkeep(costs, station, power) for count, power, _ in station.banks)
    nominal_kwh = station.battery.capacity_kwh / station.site.storage_usable_share if station.battery else 0.0
    pv_kw = station.site.pv_peak_kw or 0.0
    return chargers + costs.storage_upkeep_per_kwh * nominal_kwh + costs.pv_upkeep_per_kw * pv_kw


def capital_by_station(scenario: Scenario) -> list[Capital]:
    """Return what has to be bought at each station. The feeder's upgrades are shared by the chargers' power."""
    draws = [0.0 if station.site.competitor else draw_kw(station.banks) for station in scenario.stations]
    upgrades = sum(upgrade.cost for upgrade in scenario.costs.upgrades)
    per_kw = upgrades / sum(draws) if any(draws) else 0.0
    return [
        Capital.sum([station_capital(scenario.costs, station), Capital(grid_upgrades=per_kw * kw)])
        for station, kw in zip(scenario.stations, draws, strict=True)
    ]


def capital(scenario: Scenario) -> Capital:
    """Return everything that has to be bought for the scenario."""
    return Capital.sum(capital_by_station(scenario))


def capital_costs(scenario: Scenario) -> np.ndarray:
    """Return each station's whole capital."""
    return np.array([part.total for part in capital_by_station(scenario)])


def equipment_costs(scenario: Scenario) -> np.ndarray:
    """Return the capital that sizing decides at each station: new chargers, waiting places and their connection."""
    parts = (station_capital(scenario.costs, station) for station in scenario.stations)
    return np.array([part.chargers + part.waiting_places + part.connection for part in parts])


def added_charger_cost(costs: Costs, station: Station, power_kw: float, efficiency: float) -> float:
    """Return the price of one more charger, with its connection unless the site states the connection's size."""
    connection = costs.connection_per_kw * power_kw / efficiency if station.site.connection_kw is None else 0.0
    return charger_price(costs, station, power_kw) + connection


def with_costs(scenario: Scenario, options: Table, names: Mapping[str, str]) -> Scenario:
    """Write the prices that a planner's options set explicitly into the scenario, where all prices are read.

    Args:
        scenario: The scenario to change.
        options: A planner's options. Fields that were left at their defaults change nothing.
        names: Maps a field of `options` to the field of `Costs` that it sets.
    """
    given: dict[str, Any] = {cost: getattr(options, name) for name, cost in names.items() if options_set(options, name)}
    return scenario.replace(costs=scenario.costs.replace(**given)) if given else scenario


def options_set(options: Table, name: str) -> bool:
    """Tell whether the caller gave this option a value."""
    return name in options.model_fields_set and getattr(options, name) is not None


def with_charger_models(scenario: Scenario, models: Iterable[ChargerModel]) -> Scenario:
    """Add entries to the scenario's charger catalogue, in place of any with the same kind and power."""
    entries = {(model.kind, model.power_kw): model for model in (*scenario.costs.chargers, *models)}
    return scenario.replace(costs=scenario.costs.replace(chargers=list(entries.values())))


def cost_notes(scenario: Scenario) -> list[str]:
    """Return a sentence that lists the assumed prices on which the scenario's stations rely, if there are any."""
    costs = scenario.costs
    assumed = {}
    for station in scenario.stations:
        site = station.site
        bought = station_capital(costs, station)
        in_catalogue = all(costs.charger_model(station.kind, power) for _, power, _ in station.banks)
        relied_on: dict[Literal["site", "charger", "waiting_place"], bool] = {
            "site": bought.sites > 0 and site.fixed_cost is None,
            "charger": not site.competitor and site.charger_cost is None and not in_catalogue,
            "waiting_place": bought.waiting_places > 0 and site.waiting_place_cost is None,
        }
        given = getattr(costs, station.kind)
        for item, used in relied_on.items():
            if used and getattr(given, item) is None:
                assumed[f"{station.kind} {item.replace('_', ' ')}"] = costs.price(station.kind, item)
    if not assumed:
        return []
    prices = ", ".join(f"{price:,.0f} a {name}" for name, price in sorted(assumed.items()))
    return [f"Assumed prices in {costs.currency}, as the scenario's costs give none: {prices}."]


def present_value_factor(years: int, interest: float) -> float:
    """Return what 1 a year is worth today when it is paid at the start of each year.

    This is equation 3.11 of Abdalrahman's thesis. The ledger counts at the end of each year: see `Costs.annuity`.
    """
    return float(((1 + interest) ** -np.arange(years, dtype=float)).sum())
