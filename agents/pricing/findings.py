"""The conclusions of a pricing job as sentences, for the report and the terminal."""

from agents.policies.network import first_names
from agents.pricing.comparing import LITTLE_GAIN
from agents.pricing.preparing import elasticity_source
from agents.pricing.result import ElasticityCase, Gain, Pricing
from evcs_gym.scenario import Station

LABELS = {
    "current": "Today's prices",
    "flat": "Flat prices",
    "time-of-use": "By time of day",
    "threshold": "Quiet and busy price",
    "model-based": "Dynamic programming",
    "td3": "TD3",
    "table": "prices.csv",
}
_DESCRIPTIONS = {
    "flat": "one flat price at each station",
    "time-of-use": "prices by time of day",
    "threshold": "a quiet price and a busy price at each station",
    "model-based": "prices by time and occupancy from dynamic programming",
    "td3": "TD3's prices by time and occupancy",
}
_RARELY_FULL = 0.05  # the share of drivers turned away


def amount(gain: Gain, *, interval: bool = False) -> str:
    """Return a gain as a signed per cent of today's profit, or in money where that profit is not positive."""
    if gain.share is None:
        text = f"{gain.per_week:+,.2f} a week"
        return f"{text} ± {gain.ci95:,.2f}" if interval and gain.ci95 is not None else text
    text = f"{gain.share:+z.1%}".replace("-", "−")
    if interval and gain.ci95 is not None and gain.per_week:
        text += f" ± {100 * gain.ci95 * abs(gain.share / gain.per_week):.1f}"
    return text


def findings(pricing: Pricing) -> list[str]:
    """Return the conclusions, the most important first."""
    parts = (_recommendation, _elasticity, _sources, _learning, _targets, _rules)
    return [sentence for part in parts if (sentence := part(pricing))]


def _recommendation(pricing: Pricing) -> str:
    today = pricing.performance("current")
    new = pricing.performance("table")
    unit = "a kWh" if pricing.scenario.stations[0].price_unit == "kwh" else "an hour"
    change = new.sessions / max(today.sessions, 1e-9) - 1
    return (
        f"The recommendation is {_DESCRIPTIONS[pricing.recommended]}, {new.mean_price:#.3g} {unit} on average against "
        f"today's {today.mean_price:#.3g}. Profit changes by {amount(new.replayed_gain)} on the replayed weeks and by "
        f"{amount(new.gain)} in simulation, with {abs(change):.0%} {'more' if change > 0 else 'fewer'} sessions."
    )


def _elasticity(pricing: Pricing) -> str:
    cases = pricing.elasticities
    source = "estimated from the log" if elasticity_source(pricing.model) == "estimated" else "assumed, not measured"
    opening = f"These figures rest on an elasticity of {cases[1].elasticity:.2g}, which is {source}."
    results = _by_elasticity(cases)
    doubtful = [case for case in cases if case.beats_today != "yes"]
    if not doubtful:
        return f"{opening} The recommendation beats today's prices over the whole range: {results}."
    verdicts = " and ".join(
        f"{'does not beat' if case.beats_today == 'no' else 'does not clearly beat'} today's prices at the "
        f"{case.case} elasticity"
        for case in doubtful
    )
    advice = "Try it on some days or stations first."
    if all(case.beats_today == "yes" for case in pricing.halfway):
        advice = (
            f"Going only halfway from today's prices is safer, as it gains at each: {_by_elasticity(pricing.halfway)}."
        )
    return f"{opening} The recommendation {verdicts}: {results}. {advice}"


def _by_elasticity(cases: tuple[ElasticityCase, ...]) -> str:
    return ", ".join(f"{amount(case.gain)} at {case.elasticity:.2g}" for case in cases)


def _sources(pricing: Pricing) -> str:
    split = pricing.split
    turned_away = pricing.performance("current").turned_away_share
    sentence = (
        f"The price level is worth {amount(split.price_level)}, the time of day {amount(split.time_of_day)} and live "
        f"occupancy {amount(split.occupancy)}."
    )
    if not pricing.growth:
        return sentence
    verdict = "At this demand, dynamic pricing gains little over the best flat prices."
    if turned_away < _RARELY_FULL:
        verdict = f"The stations are rarely full, with {turned_away:.1%} turned away, so dynamic pricing gains little."
    last = pricing.growth[-1]
    outlook = f"It would gain {amount(last.gain)} at {last.growth:g} times the logged demand."
    if not last.is_worthwhile:
        outlook = f"It stays below {LITTLE_GAIN:.0%} at each demand tried, up to {last.growth:g} times the logged one."
    return f"{sentence} {verdict} {outlook}"


def _learning(pricing: Pricing) -> str:
    gain = pricing.td3_over_rule
    rule = _DESCRIPTIONS[pricing.best_rule]
    if not gain.is_clear:
        return (
            f"TD3 does as well as the best simple rule, {rule}, within sampling error ({amount(gain, interval=True)})."
        )
    side = "above" if gain.per_week > 0 else "below"
    return f"TD3 is {side} the best simple rule, {rule} ({amount(gain, interval=True)})."


def _targets(pricing: Pricing) -> str:
    before, after = (pricing.performance(name).stations_below_target for name in ("current", "table"))
    target = pricing.scenario.qos_targets.min()
    total = len(pricing.scenario.stations)
    sentence = f"Every station meets the QoS target of {target:g}"
    if after:
        sentence = f"The QoS target of {target:g} is missed at {len(after)} of {total} stations ({first_names(after)})"
        pairs = zip(pricing.stations, pricing.scenario.stations, strict=True)
        if all(row.highest_price >= _highest(pricing, s) for row, s in pairs if s.name in after):
            sentence += ", even at the highest price allowed"
    sentence += f"; today it is missed at {len(before)}." if before else "."
    if (cost := pricing.cost_of_targets) and cost.is_clear and cost.per_week > 0:
        sentence += f" Without the target, profit would change by a further {amount(cost)}."
    return sentence


def _highest(pricing: Pricing, station: Station) -> float:
    return 0.99 * pricing.scenario.price_rules.limits(station.price_range)[1]  # the table rounds its prices


def _rules(pricing: Pricing) -> str:
    if pricing.cost_of_rules is None:
        return ""
    return (
        "The prices obey your rules. Without them, the best prices would change profit by a further "
        f"{amount(pricing.cost_of_rules, interval=True)}."
    )
