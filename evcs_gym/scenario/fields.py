"""The base class and field types of every table in a scenario file."""

import inspect
import textwrap
from collections.abc import Iterator, Mapping
from functools import cache
from numbers import Real
from typing import Annotated, Any, Generic, Self, TypeVar, Union, get_args, get_origin

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    PlainSerializer,
    ValidationError,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import core_schema

from evcs_gym.errors import InputError, suggest

MAX_STATIONS = 100_000
MAX_CHARGERS = 10_000
MAX_SLOTS = 110_000
MAX_STATION_SLOTS = 20_000_000
MAX_RATE = 100_000.0
MAX_AMOUNT = 1e9

FIELDS_HEADING = "\n\nAttributes:"

V = TypeVar("V")


class ByName(Mapping[str, V], Generic[V]):
    """An immutable, hashable mapping from names to values."""

    def __init__(self, items: Mapping[str, V] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, name: str) -> V:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        plain = core_schema.dict_schema(core_schema.str_schema(), handler.generate_schema(get_args(source)[0]))
        as_dict = core_schema.plain_serializer_function_ser_schema(dict, return_schema=plain)
        return core_schema.no_info_after_validator_function(cls, plain, serialization=as_dict)


def _as_sequence(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.atleast_1d(value).tolist()
    return (value,) if isinstance(value, Real) else value


Name = Annotated[str, Field(min_length=1, max_length=200)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(ge=0.01, le=1)]
Amount = Annotated[float, Field(ge=0, le=MAX_AMOUNT)]
SignedAmount = Annotated[float, Field(ge=-MAX_AMOUNT, le=MAX_AMOUNT)]
Positive = Annotated[float, Field(ge=1e-6, le=MAX_AMOUNT)]
Rate = Annotated[float, Field(ge=0, le=MAX_RATE)]
Elasticity = Annotated[float, Field(ge=0, le=20)]
Profile = Annotated[tuple[Rate, ...], BeforeValidator(_as_sequence), Field(min_length=1, max_length=MAX_SLOTS)]

# One number for all slots, one a slot of the arrival profile, or one a slot of the episode.
_PER_SLOT = "one value a slot"
Series = Annotated[
    tuple[V, ...],
    _PER_SLOT,
    BeforeValidator(_as_sequence),
    Field(min_length=1, max_length=MAX_SLOTS),
    PlainSerializer(lambda values: values[0] if len(values) == 1 else list(values)),
]


class Table(BaseModel):
    """An immutable table that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            known = cls.model_fields
            for key in data:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}; {suggest(str(key), known)}")
        return data

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        """List the fields in the class's docstring, since `help()` does not show the strings below attributes."""
        super().__pydantic_init_subclass__(**kwargs)
        summary = inspect.cleandoc(cls.__doc__ or "")
        if FIELDS_HEADING not in summary:
            lines = [_described(name, field) for name, field in cls.model_fields.items()]
            text, heading, example = summary.partition("\n\nExample:")
            cls.__doc__ = "\n".join([text + FIELDS_HEADING, *lines]) + heading + example

    @classmethod
    @cache
    def series_fields(cls) -> tuple[str, ...]:
        """The names of the fields whose type is `Series`."""

        def is_series(metadata: Any, annotation: Any) -> bool:
            return _PER_SLOT in metadata or any(
                _PER_SLOT in getattr(choice, "__metadata__", ())
                for choice in (get_args(annotation) if get_origin(annotation) is Union else ())
            )

        return tuple(name for name, field in cls.model_fields.items() if is_series(field.metadata, field.annotation))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], source: str | None = None) -> Self:
        """Validate plain data. Raises InputError naming `source` and each faulty field."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InputError(f"{source or cls.__name__}: {_explain(error, data)}") from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return self.from_dict({name: getattr(self, name) for name in self.model_fields_set} | changes)


def _described(name: str, field: FieldInfo) -> str:
    plain_default = isinstance(field.default, str | int | float) and field.default != ""
    default = " Required." if field.is_required() else f" Default: `{field.default!r}`." if plain_default else ""
    text = f"{name}: {' '.join((field.description or '').split())}{default}"
    return textwrap.fill(text, 110, initial_indent=" " * 4, subsequent_indent=" " * 8)


def _explain(error: ValidationError, data: Any) -> str:
    problems = error.errors(include_url=False)
    # pydantic also calls a list too short when its items were refused; those items are the real fault
    problems = [p for p in problems if p["type"] != "too_short"] or problems
    lines = []
    for problem in problems[:5]:
        text = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "missing":
            text = "is required; add it"
        elif isinstance(problem["input"], str | Real):
            text += f", not {problem['input']!r:.60}"
        place = _place(problem["loc"], data)
        lines.append(f"{place}: {text}" if place else text)
    if len(problems) > 5:
        lines.append(f"and {len(problems) - 5} more")
    return "\n  ".join(lines)


def _place(location: tuple[int | str, ...], data: Any) -> str:
    """Spell a location as `stations['north'].chargers`."""
    place = ""
    for step in location:
        try:
            data = data[step]
        except (LookupError, TypeError):
            data = None
        if isinstance(step, str):
            place += f".{step}"
        else:
            place += f"[{data['name']!r}]" if isinstance(data, Mapping) and "name" in data else f"[{step}]"
    return place.removeprefix(".")
