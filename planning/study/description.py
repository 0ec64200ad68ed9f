"""The study file. A stage runs if its table is there."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from evcs_gym.data import FitOptions
from evcs_gym.data.linked_tables import TableFile
from evcs_gym.errors import InputError
from evcs_gym.files import PathLike, read_toml
from evcs_gym.scenario.fields import Name, Positive, Share, Table
from planning.grid import GridOptions
from planning.siting import SiteOptions
from planning.sizing import PriceAwareOptions, SizeOptions
from planning.solar import SolarOptions
from planning.traffic import TrafficSource

MAX_CASES = 1000


class SiteStage(SiteOptions):
    sites: TableFile | None = None
    """Candidate, existing and excluded nodes."""
    relocate_rounds: Annotated[int, Field(ge=0, le=100)] = 0
    """Then move, add or drop one site a round, while the simulated profit under the policy rises."""


class PriceStage(PriceAwareOptions):
    policy: str = "generalist"
    """A named policy, or a run folder."""
    resize: bool = True
    """Choose the sizes again under the policy. If false, the policy only prices the later stages."""


class GridStage(GridOptions):
    feeder: TableFile = TableFile(file="case33bw")
    prices: TableFile | None = None
    """By default the scenario's."""


class SolarStage(SolarOptions):
    pv: TableFile
    pv_size_kw: Positive | None = None
    """Of the system that the table is for, if it does not say."""


class Sweep(Table):
    """Every combination is planned, besides the study's own values."""

    growth: tuple[Positive, ...] = ()
    min_throughput: tuple[Share, ...] = ()
    policy: tuple[str, ...] = ()


@dataclass(frozen=True)
class Case:
    growth: float
    min_throughput: float | None
    policy: str | None


class Study(Table):
    """It starts from one of `traffic`, `log` and `scenario`."""

    format_version: Literal[1] = 1
    name: Name = "study"
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    growth: Positive = 1.0
    """Multiplies demand once the sites are chosen."""
    scenario: str | None = None
    """A file or a built-in id."""
    log: TableFile | None = None
    """A charging log. Its chargers are kept, and cost nothing."""
    fit: FitOptions = FitOptions(objective="profit")
    traffic: TrafficSource | None = None
    site: SiteStage = SiteStage()
    size: SizeOptions | None = None
    price: PriceStage | None = None
    grid: GridStage | None = None
    solar: SolarStage | None = None
    sweep: Sweep = Sweep()

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer_format(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(version := data.get("format_version"), int) and version > 1:
            raise ValueError(f"format_version {version} is newer than this release reads; upgrade evcs-gym")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.traffic, self.log, self.scenario].count(None) != 2:
            raise ValueError("give exactly one of traffic, log and scenario")
        given, sweep = self.model_fields_set, self.sweep
        for used, name, needed in (
            ("site" in given, "site", "traffic"),
            ("fit" in given, "fit", "log"),
            (sweep.min_throughput, "sweep.min_throughput", "size"),
            (sweep.policy, "sweep.policy", "price"),
        ):
            if used and getattr(self, needed) is None:
                raise ValueError(f"{name} needs {needed}; add that, or remove {name}")
        if self.site.relocate_rounds and self.site.method not in ("flow-capture", "refuelling"):
            raise ValueError("site.relocate_rounds needs the demand model of flow-capture or refuelling; choose one")
        if (len(sweep.growth) or 1) * (len(sweep.min_throughput) or 1) * (len(sweep.policy) or 1) > MAX_CASES:
            raise ValueError(f"sweep: has over {MAX_CASES} combinations; use fewer values")
        return self

    @property
    def cases(self) -> list[Case]:
        """The study's own comes first."""
        own: tuple[Any, ...] = (
            self.growth,
            self.size.min_throughput if self.size else None,
            self.price.policy if self.price else None,
        )
        swept = (self.sweep.growth, self.sweep.min_throughput, self.sweep.policy)
        combinations = itertools.product(*(values or (value,) for values, value in zip(swept, own, strict=True)))
        return [Case(*values) for values in dict.fromkeys([own, *combinations])]


def load_study(path: PathLike) -> Study:
    """Read a study file. The files that it names are looked for beside it."""
    data, folder = read_toml(path), Path(path).parent
    Study.from_dict(data, str(path))

    def located(value: Any, may_be_a_name: bool) -> Any:
        if isinstance(value, list):
            return [located(item, may_be_a_name) for item in value]
        if isinstance(value, dict):
            return value | {"file": located(value["file"], may_be_a_name)}
        if (beside := folder / value.replace("\\", "/")).exists():
            return str(beside) if folder != Path() else value.replace("\\", "/")
        if may_be_a_name and not beside.suffix:
            return value
        raise InputError(f"{path}: names {value!r}, but {beside} does not exist; correct the path")

    for place in (
        "scenario*",
        "log",
        "traffic.net*",
        "traffic.trips",
        "traffic.nodes",
        "traffic.routes",
        "site.sites",
        "grid.feeder*",
        "grid.prices",
        "solar.pv",
        "price.policy*",
        "sweep.policy*",
    ):
        stage, _, key = place.rstrip("*").rpartition(".")
        if key in (table := data.get(stage, {}) if stage else data):
            table[key] = located(table[key], place.endswith("*"))
    return Study.from_dict(data, str(path))
