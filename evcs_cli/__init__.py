"""The `evcs` command. It parses, calls and prints; commands import what they need late, to keep `--help` quick."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

from cyclopts import App, CycloptsError, Parameter

from evcs_cli import (
    appraisal,
    benchmarking,
    dataset,
    energy,
    export,
    fitting,
    price,
    pricing,
    response,
    siting,
    sizing,
    studies,
    training,
)

__all__ = ["main"]


def _version() -> str:
    from importlib.metadata import version

    return version("evcs-gym")


def build_app() -> App:
    """Return the parser with all commands, in the order in which `--help` lists them."""
    app = App(
        name="evcs",
        help="Price and plan electric-vehicle charging networks.",
        version=_version,
        help_format="plaintext",
        default_parameter=Parameter(negative=()),
        suppress_keyboard_interrupt=False,
        result_action="return_value",
    )
    commands: tuple[Callable[..., object], ...] = (
        price.price,
        training.train,
        pricing.evaluate,
        pricing.simulate,
        export.export,
        fitting.fit,
        fitting.validate,
        response.response,
        response.experiment,
        benchmarking.benchmark,
        dataset.dataset,
        siting.site,
        sizing.size,
        energy.grid,
        energy.solar,
        appraisal.appraise,
        studies.study,
    )
    for position, command in enumerate(commands):
        app.command(command, sort_key=position)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one `evcs` command.

    Args:
        arguments: The words after `evcs`. The default is this process's command line.

    Returns:
        The exit code: 0 for success, 2 for bad input, or 130 after Ctrl-C. It is 1 if part of a sweep failed, or if a
        study with `--strict` fails a check.
    """
    try:
        with warnings.catch_warnings(), _advising_flags(sys.argv[1:] if arguments is None else arguments):
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            code = build_app()(arguments, exit_on_error=False, print_error=False)
            return 0 if code is None else code
    except CycloptsError as error:
        message = f"{error} See --help."
    except KeyboardInterrupt as interrupt:  # a command may say in it what has been kept
        _tell(f"interrupted; {interrupt}" if str(interrupt) else "interrupted")
        return 130
    except (ValueError, ImportError, OSError, MemoryError) as error:
        from evcs_gym.errors import InputError, MissingExtraError

        if not isinstance(error, InputError | MissingExtraError | OSError | MemoryError):
            raise
        message = f"out of memory; use a smaller problem. {error}" if isinstance(error, MemoryError) else str(error)
    _tell(message.strip())
    return 2


def _advising_flags(arguments: Sequence[str]) -> AbstractContextManager[object]:
    """Make messages name flags, not Python arguments. Help has no messages, and is quicker without the import."""
    if not arguments or {"--help", "-h", "--version"} & set(arguments):
        return nullcontext()
    from evcs_gym.errors import advising

    return advising("command line")


def _tell(message: str) -> None:
    """Print a message to stderr, with any control characters in it spelled out."""
    from evcs_gym.io import printable

    print("evcs: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
