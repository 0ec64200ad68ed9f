"""A study's decision in sentences, for the report and the terminal."""

from collections.abc import Sequence

from planning.appraisal import Appraisal
from planning.appraisal.wording import displayed, rounded
from planning.study.outcome import CaseResult, StudyResult
from planning.study.pricing import FLAT

_NEGLIGIBLE = 0.5
"""A yearly amount below this would be printed as 0."""


def decision(appraisal: Appraisal) -> str:
    """Return what to build, and whether it pays."""
    returns = appraisal.returns
    purchases = _purchases(appraisal)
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
    if case.prices != "flat":
        advice = f"Let the policy “{case.case.policy}” set the prices."
    elif "price" in case.plans:
        advice = f"Charge the plan's flat prices, which the policy “{case.case.policy}” does not beat."
    else:
        advice = "Charge the plan's flat prices."
    low, middle, high = responses
    if all(abs(response.gain) < _NEGLIGIBLE for response in responses):
        return f"{advice} They are the same as today's."
    earns = f"They earn {rounded(abs(middle.gain))} {currency} a year {'more' if middle.gain >= 0 else 'less'}"
    doubtful = [response.response for response in (low, high) if not response.beats_todays_prices]
    if middle.gain < 0:
        return f"{advice} {earns} than today's prices."
    if not middle.beats_todays_prices:
        return f"{advice} {earns} than today's prices, which is within the sampling error."
    if doubtful:
        return f"{advice} {earns} than today's prices, but not if the elasticity is {' or '.join(doubtful)}."
    return f"{advice} {earns} than today's prices, and they stay ahead if drivers react less or more than assumed."


def against_flat_prices(case: CaseResult) -> str | None:
    """Return how the policy's plan compared with the best plan under flat prices, if the study compared them."""
    if "price" not in case.plans:
        return None
    summary, scenario = case.plans["price"].summary, case.scenario
    episodes_a_year = 365 * 24 / (scenario.slots * scenario.slot_hours)
    gain = episodes_a_year * summary.gain_over_flat
    margin = episodes_a_year * summary.gain_ci95
    if abs(gain) + margin < _NEGLIGIBLE:
        return f"The policy “{case.case.policy}” earns the same as the best flat prices."
    text = (
        f"Under the policy “{case.case.policy}” the plan earns {rounded(abs(gain))} ± {rounded(margin)} "
        f"{scenario.costs.currency} a year {'less' if gain < 0 else 'more'} than under the best flat prices."
    )
    if abs(gain) <= margin:
        text += " That difference is within the sampling error."
    elif (gain > 0) == (summary.recommended == FLAT):
        text += " The one that earns more misses more of the service targets."
    return text


def coverage(case: CaseResult) -> str | None:
    """Return how much of a town's demand the sites reach, if the siting stage says."""
    facts = case.plans["site"].facts if "site" in case.plans else {}
    if facts.get("served_share") is None:
        return None
    network = "the network"
    if facts["existing_chargers"]:
        network += f" with the {count(facts['existing_chargers'], 'existing charger')}"
    return (
        f"As sited, {network} serves {facts['served_share']:.0%} of the demand for public charging. "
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


def verdict(cases: Sequence[CaseResult]) -> str:
    """Return whether the final plan passed its checks. A failure, also in the sweep, is said first."""
    checks = cases[0].checks
    failed = sum(not check.passed for check in checks)
    if failed:
        sentences = [f"The final plan fails {failed} of its {count(len(checks), 'check')}."]
    elif len(checks) > 1:
        sentences = [f"The final plan passes all {len(checks)} checks."]
    else:
        sentences = ["The final plan passes its check." if checks else "The study sets no limit to check."]
    if others := sum(not all(check.passed for check in case.checks) for case in cases[1:]):
        sentences.insert(1 if failed else 0, f"A check fails in {count(others, 'other case')} of the sweep.")
    return " ".join(sentences)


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
    purchases = []
    if chargers := [site.new_chargers for site in appraisal.sites if site.new_chargers]:
        purchases.append(f"{count(sum(chargers), 'new charger')} at {count(len(chargers), 'site')}")
    if places := sum(max(station.waiting_places - station.site.existing_waiting_places, 0) for station in own):
        purchases.append(count(places, "waiting place"))
    if pv_kw := sum(station.site.new_pv_peak_kw for station in own):
        purchases.append(f"{rounded(pv_kw)} kW of PV")
    new_kwh = [station.battery.capacity_kwh - station.site.existing_storage_kwh for station in own if station.battery]
    if kwh := sum(max(added, 0) for added in new_kwh):
        purchases.append(f"{rounded(kwh)} kWh of storage")
    if upgrades := sum(upgrade.cost > 0 for upgrade in scenario.costs.upgrades):
        purchases.append(count(upgrades, "feeder upgrade"))
    if capital.connection and not chargers:
        purchases.append("a larger connection")
    if capital.total and not purchases:
        purchases.append("the equipment in the ledger")
    return purchases
