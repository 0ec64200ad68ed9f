"""The command that appraises a plan."""

from pathlib import Path

from evcs_cli.options import AllowPickle, Changes, Force, Json, Seed
from evcs_cli.output import print_json, progress_bar, say
from evcs_cli.plans import options_from, print_text_rows


def appraise(
    plan: str,
    /,
    *,
    policy: str | None = None,
    years: int | None = None,
    interest: float | None = None,
    demand_growth: float | None = None,
    changes: Changes = (),
    out: Path | None = None,
    allow_pickle: AllowPickle = False,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Work out a plan's cash flow, NPV, IRR and payback, against building nothing.

    Args:
        plan: A scenario file or a built-in id. Its costs table holds the prices; --set changes any of them.
        policy: A named policy or a run folder. By default the plan's flat prices, or else today's prices.
        years: The lifetime, in place of the plan's.
        interest: The discount rate a year, such as 0.07, in place of the plan's.
        demand_growth: Growth of demand a year, such as 0.1, in place of the plan's.
        out: Also write the ledger to this xlsx workbook.
    """
    import planning
    from evcs_gym import load_scenario
    from evcs_gym.scenario import Costs
    from planning.appraisal import wording
    from planning.appraisal.workbook import check_workbook_path

    if out:
        check_workbook_path(out, force=force)
    scenario = load_scenario(plan)
    flags = {"years": years, "interest": interest, "demand_growth": demand_growth}
    given = scenario.costs.model_dump(exclude_unset=True)
    given |= {name: value for name, value in flags.items() if value is not None}
    scenario = scenario.replace(costs=options_from(Costs, given, changes))
    pricing = None
    if policy is not None:
        import agents

        pricing = agents.load_policy(policy, scenario, seed=seed, allow_pickle=allow_pickle)
    with progress_bar("Appraising") as update:
        result = planning.appraise(scenario, pricing, seed=seed, progress=update)
    if out:
        result.to_excel(out, force=force)
    if as_json:
        return print_json(result.to_dict() | {"out": str(out) if out else None})
    say(*(f"Warning: {warning}" for warning in result.warnings))
    say(*(f"{name}: {value}" for name, value in wording.headline(result).items()), wording.unit_economics(result))
    for title, rows in wording.tables(result).items():
        say("", title)
        print_text_rows(rows)
    say(*result.notes)
    if out:
        say(f"Workbook: {out}")
