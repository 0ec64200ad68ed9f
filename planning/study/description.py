"""The study file. A stage runs if its table is there."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from evcs_gym.data import FitOptions, TableFile
from evcs_gym.errors import InputError
from evcs_gym.io import PathLike, read_toml
from evcs_gym.scenario import Costs, Energy, Name, Positive, Share, Table
from planning.grid import GridOptions
from planning.siting import SiteOptions
from planning.sizing import PriceAwareOptions, SizeOptions
from planning.solar import SolarOptions
from planning.traffic import TrafficSource

MAX_CASES = 1000
RELOCATABLE = ("flow-capture", "refuelling")
"""The siting methods whose model of demand can value other sites than the chosen ones."""

_FILE_KEYS = (
    "log",
    "tariffs",
    "traffic.trips",
    "traffic.nodes",
    "traffic.routes",
    "traffic.zones",
    "traffic.log",
    "site.sites",
    "grid.prices",
    "solar.pv",
)
_FILE_OR_NAME_KEYS = ("scenario", "traffic.net", "grid.feeder", "price.policy", "sweep.policy")
"""The keys whose value is a file or the name of something that is built in."""


class SiteStage(SiteOptions):
    """The `[site]` table: the options of `site`, and these."""

    sites: TableFile | None = None
    """A table of the candidate, existing and excluded sites."""
    relocate_rounds: Annotated[int, Field(ge=0, le=100)] = 0
    """Rounds after siting that each move, add or drop one site, while the simulated profit under the policy rises."""


class PriceStage(PriceAwareOptions):
    """The `[price]` table: the options of `size_with_policy`, and these."""

    policy: str = "generalist"
    """A named policy, or a run folder."""
    resize: bool = True
    """Choose the sizes again under the policy. If false, or after a budget, `charger-mix` or `fleet` in
    `[size]`, only the prices are chosen."""
    shrink: bool = False
    """Allow fewer chargers or places than `[size]` chose. Its targets then hold only if drivers respond as assumed."""
    allow_flat: bool = True
    """Recommend the best flat prices where they beat the policy. If false, the plan always uses the policy."""


class GridStage(GridOptions):
    """The `[grid]` table: the options of `connect`, and these."""

    feeder: TableFile = TableFile(file="case33bw")
    """A built-in feeder or a feeder's file."""
    prices: TableFile | None = None
    """A table of hourly energy prices. By default the scenario's prices hold all year."""


class SolarStage(SolarOptions):
    """The `[solar]` table: the options of `size_solar`, and these."""

    pv: TableFile
    """A table of a PV system's hourly output."""
    pv_size_kw: Positive | None = None
    """The peak power of the system that the table is for, if the table does not give it."""


class Sweep(Table):
    """The `[sweep]` table. Every combination of its values is planned, besides the study's own values."""

    growth: tuple[Positive, ...] = ()
    """Values for the study's `growth`."""
    min_throughput: tuple[Share, ...] = ()
    """Values for `size.min_throughput`."""
    policy: tuple[str, ...] = ()
    """Values for `price.policy`."""


@dataclass(frozen=True)
class Case:
    """One combination of a sweep's values.

    Attributes:
        growth: The factor on demand.
        min_throughput: The throughput target, or None if the study has no `[size]`.
        policy: The name of the policy, or None if the study has no `[price]`.

    Example:
        >>> Study(scenario="TwoStations", size={}).cases
        [Case(growth=1.0, min_throughput=0.9, policy=None)]
    """

    growth: float
    min_throughput: float | None
    policy: str | None


class Study(Table):
    """The description of a study: what it starts from, and the stages that it runs. Give it to `run_study`.

    A study starts from exactly one of `traffic`, `log` and `scenario`. Each of the stages `size`, `price`, `solar` and
    `grid` runs if its table is given, even an empty one. `load_study` reads the same fields from a TOML file.

    Example:
        >>> study = Study.from_dict({"scenario": "TwoStations", "size": {}, "sweep": {"growth": [1, 2]}})
        >>> [case.growth for case in study.cases]
        [1.0, 2.0]
    """

    format_version: Literal[1] = 1
    """Version of the file format."""
    name: Name = "study"
    """The title of the report."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """Fixes everything that is random."""
    growth: Positive = 1.0
    """Multiplies demand once the sites are chosen."""
    scenario: str | None = None
    """A scenario to start from: a file or a built-in id."""
    log: TableFile | None = None
    """A charging log to start from. Its chargers exist already, so they are kept and not bought."""
    tariffs: TableFile | None = None
    """A table of the prices by station and time while the log was recorded, to estimate the elasticity from."""
    fit: FitOptions = FitOptions(objective="profit")
    """How the log is fitted."""
    traffic: TrafficSource | None = None
    """A road network and its trips to start from."""
    costs: Costs = Costs()
    """Prices of equipment, the lifetime and the interest. What is given here replaces the scenario's values."""
    energy: Energy = Energy()
    """Prices of electricity. What is given here replaces the scenario's values."""
    site: SiteStage = SiteStage()
    """How the sites are chosen."""
    size: SizeOptions | None = None
    """Choose chargers and waiting places for these targets, which the final plan must also meet."""
    price: PriceStage | None = None
    """Choose the prices, and the sizes that earn most under them."""
    grid: GridStage | None = None
    """Connect the stations to a feeder, whose limits the final plan must meet."""
    solar: SolarStage | None = None
    """Choose PV and batteries."""
    sweep: Sweep = Sweep()
    """Other values to plan for."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer_format(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(version := data.get("format_version"), int) and version > 1:
            raise ValueError(f"format_version {version} is newer than this release reads; upgrade evcs-gym")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(start is not None for start in (self.traffic, self.log, self.scenario)) != 1:
            raise ValueError("give exactly one of traffic, log and scenario")
        given, sweep = self.model_fields_set, self.sweep
        for used, name, needed in (
            ("site" in given, "site", "traffic"),
            ("fit" in given, "fit", "log"),
            (self.tariffs, "tariffs", "log"),
            (sweep.min_throughput, "sweep.min_throughput", "size"),
            (sweep.policy, "sweep.policy", "price"),
        ):
            if used and getattr(self, needed) is None:
                raise ValueError(f"{name} needs {needed}; add that, or remove {name}")
        if self.site.relocate_rounds and self.site.method not in RELOCATABLE:
            raise ValueError("site.relocate_rounds needs the demand model of flow-capture or refuelling; choose one")
        if (
            math.prod(len(values) for values in (sweep.growth, sweep.min_throughput, sweep.policy) if values)
            > MAX_CASES
        ):
            raise ValueError(f"sweep: has over {MAX_CASES} combinations; use fewer values")
        return self

    @property
    def cases(self) -> list[Case]:
        """Every combination to plan for, each once. The study's own values come first."""
        own = Case(
            growth=self.growth,
            min_throughput=self.size.min_throughput if self.size else None,
            policy=self.price.policy if self.price else None,
        )
        combinations = itertools.product(
            self.sweep.growth or [own.growth],
            self.sweep.min_throughput or [own.min_throughput],
            self.sweep.policy or [own.policy],
        )
        return list(dict.fromkeys([own, *itertools.starmap(Case, combinations)]))


def load_study(path: PathLike) -> Study:
    """Read a study file. The files that it names are looked for beside it.

    Args:
        path: The study's TOML file. Its keys and tables are the fields that `help(planning.Study)` lists. The table
            `[sweep]` takes lists of values for `growth`, `min_throughput` and `policy`.

    Returns:
        The study, which `run_study` runs. The folder of `path` is put before the names of its files, so they stay
        relative to the working directory unless `path` is absolute.

    Raises:
        InputError: If the file is not a valid study, or names a file that does not exist.

    Example:
        >>> _ = Path("town.toml").write_text('scenario = "TwoStations"\\n[size]')
        >>> load_study("town.toml").size.min_throughput
        0.9
    """
    data = read_toml(path)
    Study.from_dict(data, str(path))  # faults are reported before the values are taken for paths
    folder = Path(path).parent

    def located(value: Any, may_be_a_name: bool) -> Any:
        if isinstance(value, list):
            return [located(item, may_be_a_name) for item in value]
        if isinstance(value, dict):
            return value | {"file": located(value["file"], may_be_a_name)}
        with_slashes = value.replace("\\", "/")
        beside = folder / with_slashes
        if beside.exists():
            return with_slashes if folder == Path() else str(beside)
        if may_be_a_name and not beside.suffix:
            return value
        raise InputError(f"{path}: names {value!r}, but {beside} does not exist; correct the path")

    for place in (*_FILE_OR_NAME_KEYS, *_FILE_KEYS):
        stage, _, key = place.rpartition(".")
        table = data.get(stage, {}) if stage else data
        if key in table:
            table[key] = located(table[key], may_be_a_name=place in _FILE_OR_NAME_KEYS)
    return Study.from_dict(data, str(path))
