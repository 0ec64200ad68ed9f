"""The command that runs a study."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from evcs_cli.options import Json, Scheduler, Workers
from evcs_cli.output import print_json, print_rows, progress_bar, say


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
    """Go from traffic or a log to plans, tables and a report. Finished stages are reused.

    Args:
        study: The study's TOML file.
        out: The folder to write.
        seed: In place of the study's.
    """
    import agents
    from planning import load_study, run_study

    described = load_study(study) if seed is None else load_study(study).replace(seed=seed)
    with progress_bar("Study") as update:
        result = run_study(
            described, out, agents.load_policy, scheduler=scheduler, workers=workers, force=force, progress=update
        )
    if as_json:
        print_json(result.to_dict())
    else:
        print_rows(result.rows)
        say(
            *result.warnings,
            f"Stages reused: {result.stages_reused}",
            f"Plan: {out / 'plan.toml'}",
            f"Report: {result.report}",
        )
    return int(any(case.error for case in result.cases))
