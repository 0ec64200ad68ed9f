"""An appraisal's figures as a reader sees them: labels, and rounding to the digits that matter."""

import math
from collections.abc import Iterable

from evcs_gym.io import heading, readable
from planning.appraisal.records import Appraisal
from planning.solving.results import Rows

SHARES = ("irr", "utilisation", "interest", "demand_growth")
_LABELS = {
    "npv": "NPV",
    "npv_ci95": "NPV ± 95%",
    "irr": "IRR",
    "npv_at_low": "NPV at low",
    "npv_at_high": "NPV at high",
    "payback_years": "Payback, years",
    "discounted_payback_years": "Discounted payback, years",
    "lifetime_years": "Lifetime, years",
    "break_even_price_per_kwh": "Break-even price per kWh",
    "feeder_own_cost": "Feeder's own reinforcement",
    "feeder_cost": "Feeder's own cost",
    "at_todays_prices": "At today's prices",
    "beats_todays_prices": "Beats today's prices",
    "kwh_per_session": "kWh a session",
    "served_per_day": "Served a day",
    "turned_away_per_day": "Turned away a day",
    "priced_away_per_day": "Priced away a day",
    "profit_per_year": "Profit a year",
    "net": "Gain over nothing",
    "gain_ci95": "± 95%",
    "profit_ci95": "Profit ± 95%",
}
_ROUNDED = {  # money and yearly energy, which are shown to three digits
    "amount",
    "at_todays_prices",
    "building_nothing",
    "capital",
    "capital_cost",
    "cash",
    "cost",
    "demand_charges",
    "discounted",
    "energy",
    "export",
    "feeder_cost",
    "gain",
    "gain_ci95",
    "investment",
    "maintenance",
    "net",
    "npv",
    "npv_at_high",
    "npv_at_low",
    "npv_ci95",
    "plan",
    "profit_per_year",
    "rent",
    "revenue",
    "running_costs",
    "sold_kwh",
}
_ONE_DECIMAL_IF_SMALL = ("_per_day", "_kw", "_kwh", "_session", "_years", "_minutes")  # endings of keys


def label(key: str) -> str:
    """Return the heading for a record's field."""
    return _LABELS.get(key, heading(key))


def rounded(value: float) -> str:
    """Return a whole number with at most three significant digits, and with a true minus sign.

    Example:
        >>> rounded(1_234_567), rounded(-45.67), rounded(0.004)
        ('1,230,000', '−46', '0')
    """
    digits = math.floor(math.log10(abs(value))) + 1 if value else 0
    return f"{round(value, min(3 - digits, 0)):z,.0f}".replace("-", "−")


def shown(key: str, value: object) -> str:
    """Return a field's value as it is printed."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return readable(value)
    if key in _ROUNDED:
        return rounded(value)
    if key in SHARES:
        text = f"{value:.0%}" if abs(value) >= 0.095 else f"{value:.1%}"
    elif key.endswith("per_kwh"):
        text = f"{value:,.2f}"
    elif isinstance(value, float) and key.endswith(_ONE_DECIMAL_IF_SMALL):
        text = f"{value:,.0f}" if abs(value) >= 9.95 or abs(value) < 0.05 else f"{value:.1f}"
    else:
        text = readable(value)
    return "0" if text == "-0" else text.replace("-", "−")


def displayed(rows: Rows, keys: Iterable[str] | None = None) -> list[dict[str, str]]:
    """Return a table as text under its headings, without the columns that are empty."""
    if not rows:
        return []
    kept = [key for key in keys or rows[0] if any(row.get(key) is not None for row in rows)]
    return [{label(key): shown(key, row.get(key)) for key in kept} for row in rows]


def headline(appraisal: Appraisal) -> dict[str, str]:
    """Return the main figures by their labels, with their units."""
    returns, costs = appraisal.returns, appraisal.scenario.costs
    if not returns.investment:
        payback = "nothing to repay"
    elif returns.payback_years is None:
        payback = f"not in {costs.years} years"
    else:
        payback = f"{returns.payback_years:.1f} years"
    return {
        "Investment": f"{rounded(returns.investment)} {costs.currency}",
        "Net present value": f"{rounded(returns.npv)} {costs.currency}",
        "Payback": payback,
        "Internal rate of return": "none" if returns.irr is None else shown("irr", returns.irr),
        "Drivers served a day": shown("served_per_day", returns.served_per_day),
        "Turned away a day": shown("turned_away_per_day", returns.turned_away_per_day),
        "Priced away a day": shown("priced_away_per_day", returns.priced_away_per_day),
        "Utilisation": shown("utilisation", returns.utilisation),
    }


def unit_economics(appraisal: Appraisal) -> str:
    """Return one sentence on the price, the cost and the break-even price of a kWh."""
    returns = appraisal.returns
    if returns.price_per_kwh is None:
        return "No energy is sold."
    price, cost, even = (
        shown("per_kwh", value)
        for value in (returns.price_per_kwh, returns.cost_per_kwh, returns.break_even_price_per_kwh)
    )
    return (
        f"A kWh sells for {price} {returns.currency} on average and costs {cost} with all capital. "
        f"At the same sales, the plan equals building nothing at a price of {even}."
    )


def capital_rows(appraisal: Appraisal) -> Rows:
    """Return the items of capital that are not zero, and their sum."""
    rows = [{"item": label(key), "amount": cost} for key, cost in appraisal.capital.row().items() if cost]
    return [*rows, {"item": "Investment", "amount": appraisal.capital.total}]


def cash_rows(appraisal: Appraisal) -> Rows:
    """Return the first year's cash by item, beside that of building nothing if there is existing equipment."""
    plan, nothing = (cash.row() | {"net_cash": cash.total} for cash in (appraisal.yearly, appraisal.building_nothing))
    return [
        {"item": label(key), "plan": plan[key], "building_nothing": nothing[key] if any(nothing.values()) else None}
        for key in plan
        if plan[key] or nothing[key]
    ]


def year_rows(appraisal: Appraisal) -> Rows:
    """Return the cash flow by year, with the running costs in one column."""
    existing = any(year.building_nothing for year in appraisal.years)
    return [
        {
            "year": year.year,
            "sold_kwh": year.sold_kwh if year.year else None,
            "turned_away_per_day": year.turned_away_per_day if year.year else None,
            "revenue": year.revenue + year.export if year.year else None,
            "running_costs": year.energy + year.demand_charges + year.maintenance + year.rent if year.year else None,
            "cash": year.cash,
            "building_nothing": year.building_nothing if existing else None,
            "net": year.net if existing else None,
            "discounted": year.discounted,
        }
        for year in appraisal.years
    ]


def tables(appraisal: Appraisal) -> dict[str, list[dict[str, str]]]:
    """Return the appraisal's tables as text, by their titles."""
    currency = appraisal.returns.currency
    rows = {name: [record.row() for record in records] for name, records in appraisal.records.items()}
    found = {
        "Sites, in the first year": displayed(rows["sites"]),
        f"Capital, {currency}": displayed(capital_rows(appraisal)),
        f"Cash in the first year, {currency}": displayed(cash_rows(appraisal)),
        f"Cash flow by year, {currency}": displayed(year_rows(appraisal)),
        "Net present value if one input is wrong": displayed(rows["sensitivities"]),
        "The first year if drivers respond less or more to prices": displayed(rows["price_responses"]),
    }
    return {title: table for title, table in found.items() if table}
