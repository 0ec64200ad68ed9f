"""The docstring and the signature that `help()` and the manual show for a class of settings."""

import inspect
import textwrap
from types import SimpleNamespace
from typing import get_type_hints

from pydantic import BaseModel
from pydantic.fields import FieldInfo

_FIELDS_HEADING = "\n\nAttributes:"


class _LongDefault:
    """Stands in a signature for a default that is too long to show, such as a nested table."""

    def __repr__(self) -> str:
        return "default"


def docstring_with_fields(model: type[BaseModel]) -> str:
    """Return the class's docstring with its fields listed, since `help()` does not show the strings below them."""
    docstring = inspect.cleandoc(model.__doc__ or "")
    if _FIELDS_HEADING in docstring:
        return docstring
    lines = [_describe(name, field) for name, field in model.model_fields.items()]
    text, heading, example = docstring.partition("\n\nExample:")
    return "\n".join([text + _FIELDS_HEADING, *lines]) + heading + example


def _describe(name: str, field: FieldInfo) -> str:
    """Return a field's entry in the docstring of its class."""
    words = [f"{name}:", *(field.description or "").split()]
    if field.is_required():
        words.append("Required.")
    elif isinstance(field.default, str | int | float) and field.default != "":
        words.append(f"Default: `{field.default!r}`.")
    return textwrap.fill(" ".join(words), 110, initial_indent=" " * 4, subsequent_indent=" " * 8)


def plain_signature(model: type[BaseModel]) -> inspect.Signature:
    """Return the class's signature without the validators in its types."""
    annotations = {name: field.annotation for name, field in model.model_fields.items()}
    types = get_type_hints(SimpleNamespace(__annotations__=annotations))  # this drops every `Annotated`
    parameters = []
    for name, field in model.model_fields.items():
        default = inspect.Parameter.empty if field.is_required() else field.default
        if field.default_factory or isinstance(default, BaseModel):
            default = _LongDefault()
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=types[name])
        )
    return inspect.Signature(parameters)
