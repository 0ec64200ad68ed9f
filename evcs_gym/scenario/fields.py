"""The base class and the field types of the tables in a scenario file, and of every class of options."""

from collections.abc import Iterator, Mapping
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Generic, Self, TypeVar, Union, get_args, get_origin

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
from evcs_gym.scenario import class_help

# These limits refuse a slip of the keyboard before it fills the memory.
MAX_STATIONS = 100_000
MAX_CHARGERS = 10_000
MAX_SLOTS = 110_000
MAX_STATION_SLOTS = 20_000_000
MAX_RATE = 100_000.0  # arrivals per hour
MAX_AMOUNT = 1e9

_MOST_PROBLEMS_SHOWN = 5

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

_PER_SLOT = "one value a slot"  # marks the fields that `Table.series_fields` lists
Series = Annotated[
    tuple[V, ...],
    _PER_SLOT,
    BeforeValidator(_as_sequence),
    Field(min_length=1, max_length=MAX_SLOTS),
    PlainSerializer(lambda values: values[0] if len(values) == 1 else list(values)),
]
"""A value that may change over time: one number for all slots, or one for each slot of the profile or the episode."""


class InvalidFieldsError(ValidationError, InputError):
    """An `InputError` with our wording, which programs can still catch as pydantic's error."""

    def __str__(self) -> str:
        return self.title


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _TableClass(ModelMetaclass):
    def __dir__(cls) -> list[str]:
        """Leave out what every pydantic model has, which would fill 400 lines of `help()`."""
        return [name for name in super().__dir__() if not hasattr(BaseModel, name) and not name.startswith("_")]

    def __call__(cls, /, **fields: Any) -> Any:
        """Raise an `InputError` for a wrong field. An `__init__` would also run for every nested table."""
        try:
            return super().__call__(**fields)
        except ValidationError as error:
            message = f"{cls.__name__}: {_explain(error, fields)}"
            raise InvalidFieldsError.from_exception_data(message, error.errors()) from None  # type: ignore[arg-type]


class Table(BaseModel, metaclass=_TableClass):
    """A group of named settings that is checked when it is made, and is immutable afterwards.

    The name is TOML's word for such a group, as in `[demand]`. It has nothing to do with rows and columns. Unknown keys
    and numbers that are not finite are refused. The string below each field is its description in `help()`.
    """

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
        super().__pydantic_init_subclass__(**kwargs)
        cls.__doc__ = class_help.docstring_with_fields(cls)
        cls.__signature__ = class_help.plain_signature(cls)

    @classmethod
    @cache
    def series_fields(cls) -> tuple[str, ...]:
        """Return the names of the fields that take one value for all slots, or one for each."""
        return tuple(name for name, field in cls.model_fields.items() if _is_series(field))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], source: str | None = None) -> Self:
        """Make an instance from plain data, such as the content of a TOML or JSON file.

        Args:
            data: The fields by name. Nested tables may be dictionaries too.
            source: What to call the data in a message, such as its file. The default is the name of the class.

        Raises:
            InputError: If a field is unknown, missing or wrong. The message names each such field.

        Example:
            >>> from evcs_gym.scenario import Qos
            >>> Qos.from_dict({"penalty": 5}).penalty
            5.0
        """
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InputError(f"{source or cls.__name__}: {_explain(error, data)}") from None

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed.

        Args:
            changes: The new values by field name. A nested table is replaced whole.

        Raises:
            InputError: If a name is unknown, or the copy would not be valid.

        Example:
            >>> from evcs_gym.scenario import Qos
            >>> Qos(penalty=5).replace(margin=0)
            Qos(blocking_weight=0.75, margin=0.0, penalty=5.0)
        """
        return self.from_dict({name: getattr(self, name) for name in self.model_fields_set} | changes)


def _is_series(field: FieldInfo) -> bool:
    """Return whether the field's type is `Series`, or `Series | None`."""
    if _PER_SLOT in field.metadata:
        return True
    choices = get_args(field.annotation) if get_origin(field.annotation) is Union else ()
    return any(_PER_SLOT in getattr(choice, "__metadata__", ()) for choice in choices)


def _explain(error: ValidationError, data: Any) -> str:
    """Return pydantic's findings as one line for each faulty field."""
    problems = error.errors(include_url=False)
    # pydantic also calls a list too short when its items were refused, but those items are the real fault.
    if any(problem["type"] != "too_short" for problem in problems):
        problems = [problem for problem in problems if problem["type"] != "too_short"]
    lines = []
    for problem in problems[:_MOST_PROBLEMS_SHOWN]:
        text = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "missing":
            text = "is required; add it"
        elif isinstance(problem["input"], str | Real):
            text += f", not {problem['input']!r:.60}"
        place = _place(problem["loc"], data)
        lines.append(f"{place}: {text}" if place else text)
    if len(problems) > _MOST_PROBLEMS_SHOWN:
        lines.append(f"and {len(problems) - _MOST_PROBLEMS_SHOWN} more")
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
        elif isinstance(data, Mapping) and "name" in data:
            place += f"[{data['name']!r}]"
        else:
            place += f"[{step}]"
    return place.removeprefix(".")
