"""Flags that several commands share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

if TYPE_CHECKING:
    from evcs_gym.data import Hints

Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object and nothing else.")]
Force = Annotated[bool, Parameter(help="Replace existing output.")]
Seed = Annotated[int, Parameter(help="Fixes everything that is random.")]
AllowPickle = Annotated[bool, Parameter(help="Accept an SB3 zip as the policy. Loading one can run any code.")]
Scheduler = Annotated[str | None, Parameter(help="The address of a Dask scheduler. Default: local processes.")]
Changes = Annotated[
    tuple[str, ...], Parameter(name="--set", help="NAME=VALUE for any setting in docs/settings.md. May be repeated.")
]
Workers = Annotated[int | None, Parameter(help="The number of local processes. Default: one a core.")]


@Parameter(name="*", group="Reading tables")
@dataclass(frozen=True)
class Reading:
    """The flags that settle what a reader of tables cannot work out by itself."""

    column: tuple[str, ...] = ()
    """ROLE=HEADER names a role's column, ROLE= says it has none, FILE:ROLE=HEADER is for one file. May be repeated."""
    timezone: str | None = None
    """The local time zone, such as America/Denver."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year in a date."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    unit: str | None = None
    """The unit of the energy (kWh, Wh), price (kWh, MWh, cents) or PV (kW, W) column."""
    duration_unit: Literal["s", "min", "h", "d", "ms"] | None = None
    """The unit of a log's duration column."""
    encoding: str | None = None
    """The code page of a text file that is not Unicode, such as cp1252."""
    sheet: str | None = None
    """The name of the sheet to read in a workbook."""
    timestamps: Literal["start", "end"] | None = None
    """Which end of its interval a time marks, in a table of prices, PV output or demand."""

    def hints(self) -> "Hints":
        """Return the flags as the readers take them."""
        from evcs_gym import InputError
        from evcs_gym.data import Hints

        if not all("=" in pair for pair in self.column):
            raise InputError("--column takes ROLE=HEADER, such as --column 'start=Plug-in time'")
        others = {name: value for name, value in vars(self).items() if name != "column"}
        return Hints(dict(pair.split("=", 1) for pair in self.column), **others)


READING = Reading()
