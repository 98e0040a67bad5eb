"""The tables of a study file as pydantic models, and pydantic's errors in a user's words.

A table is a subclass of `Table`, or ``Annotated[Table, arguments_of(function)]`` if its keys are
a function's arguments. Nothing is coerced: text is not a number, and neither is true.
"""

import inspect
import json
import math
import os
import re
import typing
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import GenericAlias, UnionType
from typing import Annotated, Any, Literal, TypeAliasType, TypeGuard, Union, get_args, get_origin

import pydantic
from numpy.typing import ArrayLike
from pydantic_core import CoreSchema, PydanticKnownError

from ..priors.parameters import unknown_name

# The path to a value: keys, and indices in lists.
type Keys = tuple[str | int, ...]
# Where each mistake is, and what to do about it.
type Problems = list[tuple[Keys, str]]


def _as_written(number: float, check: pydantic.ValidatorFunctionWrapHandler) -> float:
    if math.isnan(check(number)):
        raise PydanticKnownError("float_type")
    return number  # a whole number stays one


def _existing(name: str, info: pydantic.ValidationInfo) -> Path:
    path = Path(info.context or "", Path(name).expanduser())
    if not (path.is_file() or Path(str(path).rpartition(":")[0]).is_file()):  # FILE:NAME, a layer
        raise ValueError(f"There is no file {path}. Paths start at the study file.")
    return path


type Number = Annotated[pydantic.StrictFloat, pydantic.WrapValidator(_as_written)]
type _File = Annotated[str, pydantic.AfterValidator(_existing)]

_TYPE_NAMES: dict[object, str] = {
    bool: "true or false",
    int: "a whole number",
    Number: "a number",
    str: "text in quotes",
    _File: "a file's name in quotes",
    object: "a value",
    list: "a list",
    dict: "a table",
}


class Table(pydantic.BaseModel):
    """A table with known keys. A file's name alone may stand for one that has a ``path``."""

    model_config = pydantic.ConfigDict(strict=True, extra="forbid", frozen=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        return {"path": value} if isinstance(value, str) and "path" in cls.model_fields else value

    def given(self) -> dict[str, Any]:
        """Return the keys that the file gives, as arguments. Others keep their defaults."""
        return {key: value for key, value in self if key in self.model_fields_set}


@dataclass(frozen=True)
class CheckedAs:
    """Metadata for ``Annotated`` that has pydantic validate against a type made at run time."""

    annotation: object

    def __get_pydantic_core_schema__(
        self, _: object, handler: pydantic.GetCoreSchemaHandler
    ) -> CoreSchema:
        return handler.generate_schema(self.annotation)


def one_of(names: Iterable[str]) -> CheckedAs:
    return CheckedAs(Literal[tuple(names)])


def arguments_of(
    function: Callable[..., object], *, without: Collection[str] = (), **types: object
) -> CheckedAs:
    """Make the schema of a table from a function's ``path`` and keyword-only arguments.

    `types` replace annotations or add keys.
    """
    hints = typing.get_type_hints(function) | types
    fields: dict[str, Any] = {
        name: (_union(hints[name]), ... if parameter.default is parameter.empty else None)
        for name, parameter in inspect.signature(function).parameters.items()
        if (parameter.kind is parameter.KEYWORD_ONLY or name in ("path", *types))
        and name not in without
    }
    return CheckedAs(pydantic.create_model(function.__name__, __base__=Table, **fields))


def _union(annotation: object) -> object:
    if not (members := _members(annotation)):
        raise TypeError(f"TOML holds no {annotation}. Give the argument a type, or leave it out.")
    return Union[*members]


def _members(annotation: object) -> list[object]:
    """List the members of a union that TOML can hold: not None, arrays or functions."""
    if annotation is ArrayLike:
        return []
    origin, inner = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _members(inner[1].annotation if isinstance(inner[1], CheckedAs) else inner[0])
    if origin in (Union, UnionType):
        if any(get_origin(argument) is os.PathLike for argument in inner):
            return [_File]
        # Older NumPy's ArrayLike is a plain union, whose scalar types merge into this one.
        array_members = set(get_args(ArrayLike))
        if array_members and array_members <= set(inner):
            inner = tuple(x for x in inner if x not in (str, bool))
        return list(dict.fromkeys(member for argument in inner for member in _members(argument)))
    if origin in (list, Sequence, tuple) and _members(inner[0]):
        return [GenericAlias(list, _union(inner[0]))]
    if origin in (dict, Mapping) and _members(inner[1]):
        return [GenericAlias(dict, (str, _union(inner[1])))]
    if annotation in _TYPE_NAMES or origin is Literal or _is_table(annotation):
        return [annotation]
    if isinstance(annotation, TypeAliasType):
        return _members(annotation.__value__)
    if annotation is Any:
        return [object]
    return [Number] if annotation is float else []


def _is_table(annotation: object) -> TypeGuard[type[Table]]:
    return isinstance(annotation, type) and issubclass(annotation, Table)


def explain(error: pydantic.ValidationError, annotation: object) -> Problems:
    """List the mistakes in a value that was checked against `annotation`, unknown keys first."""
    unknown, missing, refused, mistyped = [], [], [], []
    for detail in error.errors():
        if detail["type"] in ("extra_forbidden", "missing"):
            where, members = _follow(annotation, detail["loc"][:-1])
            key = str(detail["loc"][-1])
            valid_keys = _keys(next(filter(_is_table, members)))
            if key in valid_keys:
                missing.append((where, f"Add {key!r}: {_describe(valid_keys[key])}."))
            else:
                unknown.append((where, _unknown_key(key, valid_keys)))
            continue
        where, members = _follow(annotation, detail["loc"])
        if detail["type"] == "value_error":
            refused.append((where, str(detail["ctx"]["error"])))
        else:
            mistyped.append((where, _wrong_type(detail["input"], members, where)))
    # A misspelt key is one mistake, not two.
    missing = [(where, text) for where, text in missing if where not in dict(unknown)]
    # Every member of a union reports. The one that got furthest into the value was meant.
    entered = {where[:n] for where, _ in unknown + missing + refused for n in range(len(where) + 1)}
    entered |= {where[:n] for where, _ in mistyped for n in range(len(where))}
    mistyped = [(where, text) for where, text in dict.fromkeys(mistyped) if where not in entered]
    return unknown + missing + refused + mistyped


def dotted(where: Keys) -> str:
    """Return the dotted name of a key, as TOML writes it, with lists counted from 1."""
    name = ""
    for key in where:
        if isinstance(key, int):
            name += f"[{key + 1}]"
        else:
            bare = re.fullmatch(r"[\w-]+", key, re.ASCII)
            name += "." + (key if bare else json.dumps(key, ensure_ascii=False))
    return name.removeprefix(".")


def _follow(annotation: object, location: Keys) -> tuple[Keys, list[object]]:
    """Return the keys in the location of an error, and the types that the value there may have."""
    where = []
    members = _members(annotation)
    steps = iter(location)
    for step in steps:
        # At a union, pydantic first names the member that it tried.
        key = next(steps, None) if len(members) > 1 else step
        if key is None:
            break
        where.append(key)
        for member in members:
            if _is_table(member) and isinstance(key, str):
                members = _keys(member)[str(key)]
            elif get_origin(member) is (list if isinstance(key, int) else dict):
                members = _members(get_args(member)[-1])
    return tuple(where), members


def _keys(table: type[Table]) -> dict[str, list[object]]:
    return {key: _members(field.rebuild_annotation()) for key, field in table.model_fields.items()}


def _unknown_key(key: str, valid_keys: dict[str, list[object]]) -> str:
    for name, (inner, *others) in valid_keys.items():
        if not others and _is_table(inner) and key in inner.model_fields:
            return f"The key {key!r} belongs under [{name}]."
    return unknown_name("key", key, list(valid_keys))


def _wrong_type(value: object, members: list[object], where: Keys) -> str:
    choices = [
        name for member in members if get_origin(member) is Literal for name in get_args(member)
    ]
    if choices and isinstance(value, str):
        return unknown_name("choice", value, choices)
    items = [get_args(member)[0] for member in members if get_origin(member) is list]
    if isinstance(value, dict) and any(_is_table(item) for item in items):
        return f"Expected a list. For tables, write [[{dotted(where)}]]."
    shown = json.dumps(value, default=str, ensure_ascii=False)
    return f"Expected {_describe(members)}, not {shown[:60]}."


def _describe(members: list[object]) -> str:
    words = []
    for member in members:
        if _is_table(member):
            words.append("a table with a path" if "path" in member.model_fields else "a table")
        elif get_origin(member) is Literal:
            words += map(json.dumps, get_args(member))
        elif member is not int or Number not in members:  # "a number" covers whole ones
            words.append(_TYPE_NAMES[get_origin(member) or member])
    return " or ".join(dict.fromkeys(words))
