"""A pricer for OCPI 2.2.1 tariffs, written from the standard and sharing no code with the package."""

import datetime
import math

DAYS = ("MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY", "SUNDAY")
STEPS_PER_UNIT = {"ENERGY": 1000, "TIME": 3600, "PARKING_TIME": 3600}


def applies(restrictions, moment, amperes):
    assert set(restrictions) <= {"start_time", "end_time", "day_of_week", "min_current", "max_current"}
    clock, first, end = (
        f"{moment:%H:%M}",
        restrictions.get("start_time", "00:00"),
        restrictions.get("end_time", "00:00"),
    )
    in_hours = first <= clock < end if first < end else clock >= first or clock < end
    in_current = restrictions.get("min_current", 0) <= amperes < restrictions.get("max_current", math.inf)
    return in_hours and in_current and DAYS[moment.weekday()] in restrictions.get("day_of_week", DAYS)


def component_at(tariff, dimension, moment, amperes):
    """The first element that prices the dimension and whose restrictions hold wins."""
    for element in tariff["elements"]:
        for component in element["price_components"]:
            if component["type"] == dimension and applies(element.get("restrictions", {}), moment, amperes):
                return component
    return None


def pieces(start, hours):
    """Cut a period at each whole minute, where alone a restriction can change."""
    end = start + datetime.timedelta(hours=hours)
    while start < end:
        following = min(start.replace(second=0, microsecond=0) + datetime.timedelta(minutes=1), end)
        yield start, (following - start).total_seconds() / 3600
        start = following


def price_session(tariff, start, *, kwh=0.0, charging_hours=1.0, parking_hours=0.0, amperes=16):
    """The cost before and after VAT of a session that charges evenly from the local time `start`, and then parks."""
    charging = list(pieces(start, charging_hours))
    used = {
        "FLAT": [(start, 1.0)],
        "ENERGY": [(moment, kwh * hours / charging_hours) for moment, hours in charging],
        "TIME": charging,
        "PARKING_TIME": list(pieces(start + datetime.timedelta(hours=charging_hours), parking_hours)),
    }
    lines = []
    for dimension, amounts in used.items():
        billed = [(c, amount) for moment, amount in amounts if (c := component_at(tariff, dimension, moment, amperes))]
        if billed and dimension != "FLAT":  # the total is rounded up once, by the last component's step
            last, total = billed[-1][0], sum(amount for _, amount in billed)
            step = last["step_size"] / STEPS_PER_UNIT[dimension]
            billed.append((last, math.ceil(total / step - 1e-6) * step - total))
        lines += billed
    costs = {
        "excl_vat": sum(c["price"] * amount for c, amount in lines),
        "incl_vat": sum(c["price"] * amount * (1 + c.get("vat", 0) / 100) for c, amount in lines),
    }
    least, most = tariff.get("min_price", {}), tariff.get("max_price", {})
    return tuple(min(max(cost, least.get(key, 0)), most.get(key, math.inf)) for key, cost in costs.items())


def on_offer(tariffs, moment):
    """The one tariff that is valid at a moment."""
    read = datetime.datetime.fromisoformat
    (tariff,) = [t for t in tariffs if read(t["start_date_time"]) <= moment < read(t["end_date_time"])]
    return tariff
