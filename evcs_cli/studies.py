"""The command that runs a study."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from evcs_cli.options import Json, Scheduler, Workers
from evcs_cli.output import print_json, progress_bar, say
from evcs_cli.plans import print_text_rows


def study(
    study: Path,
    /,
    *,
    out: Path,
    seed: int | None = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    force: Annotated[bool, Parameter(help="Run finished stages again.")] = False,
    as_json: Json = False,
) -> int:
    """Go from traffic or a log to a checked plan, its appraisal and a report. Finished stages are reused.

    Args:
        study: The study's TOML file.
        out: The folder to write.
        seed: Fixes everything that is random, in place of the study's seed.
    """
    import agents
    from planning import load_study, run_study
    from planning.appraisal.wording import headline
    from planning.study import wording

    described = load_study(study) if seed is None else load_study(study).replace(seed=seed)
    with progress_bar("Study") as update:
        result = run_study(
            described, out, agents.load_policy, scheduler=scheduler, workers=workers, force=force, progress=update
        )
    if as_json:
        print_json(result.to_dict())
    else:
        own = result.cases[0]
        say(*(f"Warning: {warning}" for warning in result.warnings))
        say(wording.decision(result.appraisal), wording.pricing(own), *filter(None, [wording.coverage(own)]))
        say(wording.verdict(own.checks), *own.repairs, "")
        say(*(f"{name}: {value}" for name, value in headline(result.appraisal).items()))
        if len(result.cases) > 1:
            print_text_rows(wording.case_table(result))
        names = f" ({', '.join(result.reused)})" if result.reused else ""
        say(f"Stages reused: {result.stages_reused}{names}", f"Plan: {out / 'plan.toml'}")
        say(f"Ledger: {out / 'ledger.xlsx'}", f"Report: {result.report}")
    return int(any(case.error for case in result.cases))
