"""The command that runs a study."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from evcs_cli.options import Json, Scheduler, Workers
from evcs_cli.output import print_json, progress_bar, say
from evcs_cli.plans import print_text_rows

if TYPE_CHECKING:
    from planning import StudyResult


def study(
    study: Path,
    /,
    *,
    out: Path,
    seed: int | None = None,
    strict: bool = False,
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
        strict: Exit with 1 if the final plan of any case fails a check. All files are still written.
    """
    import agents
    from planning import load_study, run_study
    from planning.study.outcome import failures

    described = load_study(study)
    if seed is not None:
        described = described.replace(seed=seed)
    with progress_bar("Study") as update:
        result = run_study(
            described, out, agents.load_policy, scheduler=scheduler, workers=workers, force=force, progress=update
        )
    if as_json:
        print_json(result.to_dict())
    else:
        _print(result)
    if any(case.error for case in result.cases) or (strict and failures(result.cases)):
        return 1
    return 0


def _print(result: "StudyResult") -> None:
    from planning.appraisal.wording import headline
    from planning.study import wording
    from planning.study.outcome import failures

    own = result.cases[0]
    failed = failures(result.cases)
    if failed:
        say(wording.verdict(result.cases), *failed, "")
    say(*(f"Warning: {warning}" for warning in result.warnings if warning not in failed))
    say(wording.decision(result.appraisal), wording.pricing(own))
    if coverage := wording.coverage(own):
        say(coverage)
    if not failed:
        say(wording.verdict(result.cases))
    say(*own.repairs, "")
    say(*(f"{name}: {value}" for name, value in headline(result.appraisal).items()))
    if len(result.cases) > 1:
        print_text_rows(wording.case_table(result))
    names = f" ({', '.join(result.reused)})" if result.reused else ""
    say(f"Stages reused: {result.stages_reused}{names}", f"Plan: {result.folder / 'plan.toml'}")
    say(f"Ledger: {result.folder / 'ledger.xlsx'}", f"Report: {result.report}")
