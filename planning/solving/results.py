"""What every planner returns."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

from evcs_gym.errors import InputError, suggest
from evcs_gym.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Rows = list[dict[str, Any]]


class InfeasibleError(InputError):
    """No plan meets the limits. The message names the limit, and says what to change.

    It is an `InputError`, so a command that meets it exits with code 2.

    Example:
        >>> import evcs_gym, planning
        >>> cramped = evcs_gym.load_scenario("TwoStations").replace_stations(site={"max_chargers": 2})
        >>> try:
        ...     planning.size(cramped)
        ... except InfeasibleError as error:
        ...     print(error)  # doctest: +ELLIPSIS
        network: ... cannot reach ...; relax the target, or raise that station's site.max_chargers...
    """


@dataclass(frozen=True)
class Record:
    """The base of every typed result. A subclass is a frozen dataclass whose fields hold plain values.

    A field declared with `field(metadata={"key": "peak load, kW"})` has that key in `Plan.facts` or `Plan.tables`.
    One with `metadata={"optional": True}` is left out of them while it is None.
    """

    types: ClassVar[dict[str, type["Record"]]] = {}
    """Every subclass by its name, so that stored records can be read without importing what a file names.

    Stored studies hold the names of these classes and of their fields, so neither may change.
    """

    def __init_subclass__(cls) -> None:
        Record.types[cls.__name__] = cls

    def row(self) -> dict[str, Any]:
        """Return the record as a flat dictionary."""
        return {
            item.metadata.get("key", item.name): getattr(self, item.name)
            for item in fields(self)
            if getattr(self, item.name) is not None or not item.metadata.get("optional")
        }


@dataclass(frozen=True)
class Check(Record):
    """One limit that a final plan was checked against.

    Attributes:
        check: What was checked, in words, with its unit.
        limit: The limit.
        value: The worst value found.
        passed: Whether the limit holds.
        detail: Where and when the worst value occurs, and how it was found.

    Example:
        >>> Check("network: wait, minutes", limit=10, value=7.5, passed=True).row()
        {'check': 'network: wait, minutes', 'limit': 10, 'value': 7.5, 'passed': True, 'detail': ''}
    """

    check: str
    limit: float
    value: float
    passed: bool
    detail: str = ""


@dataclass(frozen=True)
class Status:
    """How good a search's answer is, in the search's own model.

    Attributes:
        objective: The value of the plan that was found.
        bound: No plan is better than this. It is None if the method gives no bound.
        seconds: How long the search took.
        tolerance: The largest gap that counts as optimal.
        timed_out: Whether the search stopped at its time limit.

    Example:
        >>> status = Status(objective=200, bound=190, seconds=30, timed_out=True)
        >>> status.gap, status.optimal
        (0.05, False)
        >>> print(status)
        Best plan at the time limit: objective 200, bound 190, gap 5.00%, 30.0 s.
    """

    objective: float
    bound: float | None
    seconds: float
    tolerance: float = 1e-6
    timed_out: bool = False

    @property
    def gap(self) -> float | None:
        """The distance from the bound as a share of the objective, or None without a bound."""
        if self.bound is None or not math.isfinite(self.bound):
            return None
        return abs(self.objective - self.bound) / max(abs(self.objective), 1e-9)

    @property
    def optimal(self) -> bool:
        """Whether the gap is within the tolerance."""
        return self.gap is not None and self.gap <= self.tolerance

    def to_dict(self) -> dict[str, Any]:
        """Return the fields, the gap and `optimal` in plain types."""
        return asdict(self) | {"gap": self.gap, "optimal": self.optimal}

    @property
    def verdict(self) -> str:
        """How the search ended, in a few words."""
        if self.optimal:
            return "Optimal"
        return "Best plan at the time limit" if self.timed_out else "Not proven optimal"

    def __str__(self) -> str:
        proof = "no bound" if self.gap is None else f"bound {self.bound:,.7g}, gap {self.gap:.2%}"
        return f"{self.verdict}: objective {self.objective:,.7g}, {proof}, {self.seconds:.1f} s."


@dataclass(frozen=True, eq=False)
class Plan:
    """A planner's answer: the scenario to build, with the figures and notes that explain it.

    Attributes:
        scenario: The network as planned, with all of its costs.
        method: The method that made the plan.
        status: How far the search got. It is None for a stage that searches for nothing.
        facts: The fields of `summary` by name. `capital_cost` is what this stage's decisions cost to build.
        tables: The `records` as flat dictionaries. `service` sets the promised beside the simulated.
        notes: Assumptions, defaults and definitions.
        figures: Functions that each draw a matplotlib figure.
        summary: The headline numbers as a typed record, such as `planning.sizing.SizingSummary`.
        records: Typed records by topic.

    Example:
        >>> import evcs_gym, planning
        >>> plan = planning.size(evcs_gym.load_scenario("TwoStations").replace_stations(arrivals_per_hour=[6]))
        >>> plan.status.optimal, plan.facts["targets_met"], list(plan.tables)
        (True, True, ['stations', 'service'])
        >>> list(plan.to_frame("stations"))
        ['station', 'kind', 'chargers', 'waiting_places', 'cost']
    """

    scenario: Scenario
    method: str
    status: Status | None
    facts: Mapping[str, Any]
    tables: Mapping[str, Rows]
    notes: tuple[str, ...]
    figures: Mapping[str, Callable[[], "Figure"]] = field(default_factory=dict, repr=False)
    summary: Any = field(default=None, repr=False)
    records: Mapping[str, tuple[Any, ...]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        method: str,
        status: Status | None,
        summary: Record,
        records: Mapping[str, Sequence[Record]],
        notes: Iterable[str] = (),
        figures: Mapping[str, Callable[[], "Figure"]] | None = None,
    ) -> "Plan":
        """Make a plan from typed records, and derive its `facts` and `tables` from them.

        The arguments `scenario`, `method`, `status`, `summary`, `records`, `notes` and `figures` become the attributes
        of the same names.
        """
        kept = {name: tuple(items) for name, items in records.items()}
        tables = {name: [item.row() for item in items] for name, items in kept.items()}
        return cls(scenario, method, status, summary.row(), tables, tuple(notes), figures or {}, summary, kept)

    def with_summary(self, summary: Record) -> "Plan":
        """Return a copy with another `summary`, and with its fields as the `facts`."""
        return replace(self, summary=summary, facts=summary.row())

    def with_records(self, name: str, records: Sequence[Record]) -> "Plan":
        """Return a copy in which the table `name` holds these typed `records`. It is added if it is new."""
        plan = self.with_table(name, [item.row() for item in records])
        return replace(plan, records={**self.records, name: tuple(records)})

    def with_table(self, name: str, rows: Rows) -> "Plan":
        """Return a copy in which the table `name` holds these plain `rows`, and has no typed records."""
        records = {key: items for key, items in self.records.items() if key != name}
        return replace(self, tables={**self.tables, name: rows}, records=records)

    def to_frame(self, table: str = "stations") -> "pd.DataFrame":
        """Return one of the `tables` as a DataFrame, with a row for each of its records.

        Args:
            table: The table's name, such as `"stations"` or `"service"`.

        Raises:
            InputError: If the plan has no such table.
        """
        import pandas as pd

        if table not in self.tables:
            raise InputError(f"this plan has no table {table!r}; {suggest(table, self.tables)}")
        return pd.DataFrame(self.tables[table])

    def to_dict(self) -> dict[str, Any]:
        """Return the method, status, facts, tables and notes in one dictionary, as `--json` prints them."""
        status = self.status.to_dict() if self.status else {}
        return {"method": self.method, **status, **self.facts, **self.tables, "notes": list(self.notes)}
