"""A study's decision in sentences, for the report and the terminal."""

from evcs_gym.io import readable
from planning.appraisal import Appraisal
from planning.appraisal.wording import displayed, rounded
from planning.solving.results import Check
from planning.study.outcome import CaseResult, StudyResult
from planning.study.pricing import FLAT


def decision(appraisal: Appraisal) -> str:
    """Return what to build, and whether it pays."""
    returns, purchases = appraisal.returns, _purchases(appraisal)
    if not purchases:
        return "Build nothing: the plan uses only what exists."
    listed = " and ".join([", ".join(purchases[:-1]), purchases[-1]]) if len(purchases) > 1 else purchases[0]
    if returns.npv >= 0:
        return f"Build {listed}."
    return (
        f"The plan is to build {listed}, but it does not pay: building nothing is better by "
        f"{rounded(-returns.npv)} {returns.currency}."
    )


def pricing(case: CaseResult) -> str:
    """Return which prices to charge, and whether they beat today's at every elasticity."""
    assert case.appraisal
    responses, currency = case.appraisal.price_responses, case.appraisal.returns.currency
    if not responses:
        return "Keep today's prices."
    advice = f"Let the policy “{case.case.policy}” set the prices."
    if case.prices == "flat":
        beaten = f", which the policy “{case.case.policy}” does not beat" if "price" in case.plans else ""
        advice = f"Charge the plan's flat prices{beaten}."
    low, middle, high = responses
    if all(abs(response.gain) < 0.5 for response in responses):
        return f"{advice} They are the same as today's."
    earns = f"They earn {rounded(abs(middle.gain))} {currency} a year {'more' if middle.gain >= 0 else 'less'}"
    doubtful = [response.response for response in (low, high) if not response.beats_todays_prices]
    if middle.gain < 0:
        return f"{advice} {earns} than today's prices."
    if not middle.beats_todays_prices:
        return f"{advice} {earns} than today's prices, which is within the sampling error."
    if doubtful:
        return f"{advice} {earns} than today's prices, but not if the elasticity is {' or '.join(doubtful)}."
    return f"{advice} {earns} than today's prices, and still more than those at a low and a high elasticity."


def against_flat_prices(case: CaseResult) -> str | None:
    """Return how the policy's plan compared with the best plan under flat prices, if the study compared them."""
    if "price" not in case.plans:
        return None
    summary, scenario = case.plans["price"].summary, case.scenario
    episodes_a_year = 365 * 24 / (scenario.slots * scenario.slot_hours)
    gain, margin = episodes_a_year * summary.gain_over_flat, episodes_a_year * summary.gain_ci95
    if abs(gain) + margin < 0.5:
        return f"The policy “{case.case.policy}” earns the same as the best flat prices."
    text = (
        f"Under the policy “{case.case.policy}” the plan earns {rounded(abs(gain))} ± {rounded(margin)} "
        f"{scenario.costs.currency} a year {'less' if gain < 0 else 'more'} than under the best flat prices."
    )
    if (gain > 0) == (summary.recommended == FLAT) and abs(gain) > margin:
        text += " The one that earns more misses more of the service targets."
    return text


def coverage(case: CaseResult) -> str | None:
    """Return how much of a town's demand the sites reach, if the siting stage says."""
    facts = case.plans["site"].facts if "site" in case.plans else {}
    if facts.get("served_share") is None:
        return None
    existing = (
        f" with the {count(facts['existing_chargers'], 'existing charger')}" if facts["existing_chargers"] else ""
    )
    return (
        f"As sited, the network{existing} serves {facts['served_share']:.0%} of the demand for public charging. "
        "Drivers with no station in reach are not counted as turned away."
    )


def rollout_warnings(case: CaseResult) -> list[str]:
    """Return a warning if the plan is built over years, because the appraisal is of its last year's state."""
    staged = case.plans["site"].facts.get("rollout_npv") if "site" in case.plans else None
    if staged is None:
        return []
    return [
        "These figures are for the finished network with the last year's demand from the start. Built year by year as "
        f"demand grows, the sited plan has a net present value of {rounded(staged)} {case.scenario.costs.currency}."
    ]


def verdict(checks: tuple[Check, ...]) -> str:
    """Return whether the final plan passed its checks."""
    if not checks:
        return "The study sets no limit to check."
    if failed := sum(not check.passed for check in checks):
        return f"The final plan fails {failed} of its {count(len(checks), 'check')}."
    return f"The final plan passes all {len(checks)} checks." if len(checks) > 1 else "The final plan passes its check."


def failure(check: Check) -> str:
    """Return a failed check as a sentence."""
    where = f" ({check.detail})" if check.detail else ""
    return f"{capitalised(check.check)} is {readable(check.value)} against a limit of {readable(check.limit)}{where}."


def capitalised(text: str) -> str:
    """Return the text with its first letter in upper case."""
    return text[:1].upper() + text[1:]


def case_table(result: StudyResult) -> list[dict[str, str]]:
    """Return one row of text for each case of the sweep."""
    inputs = ("case", "growth", "min_throughput", "policy")
    results = ("prices", "chargers", "investment", "npv", "payback_years", "checks_passed", "error")
    return displayed([row | {"investment": row["capital_cost"]} for row in result.rows], (*inputs, *results))


def count(number: int, noun: str) -> str:
    """Return a number with its noun, in the plural unless the number is 1."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def _purchases(appraisal: Appraisal) -> list[str]:
    scenario, capital = appraisal.scenario, appraisal.capital
    own = [station for station in scenario.stations if not station.site.competitor]
    chargers = [site.new_chargers for site in appraisal.sites if site.new_chargers]
    places = sum(max(s.waiting_places - s.site.existing_waiting_places, 0) for s in own)
    pv_kw = sum(max((s.site.pv_peak_kw or 0) - s.site.existing_pv_peak_kw, 0) for s in own)
    kwh = sum(max(s.battery.capacity_kwh - s.site.existing_storage_kwh, 0) for s in own if s.battery)
    upgrades = sum(upgrade.cost > 0 for upgrade in scenario.costs.upgrades)
    items = [
        (chargers, f"{count(sum(chargers), 'new charger')} at {count(len(chargers), 'site')}"),
        (places, count(places, "waiting place")),
        (pv_kw, f"{rounded(pv_kw)} kW of PV"),
        (kwh, f"{rounded(kwh)} kWh of storage"),
        (upgrades, count(upgrades, "feeder upgrade")),
        (capital.connection and not chargers, "a larger connection"),
    ]
    found = [text for present, text in items if present]
    return found or (["the equipment in the ledger"] if capital.total else [])
