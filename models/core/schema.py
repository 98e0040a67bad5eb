"""The shape of a study file, and the check of a parsed one against it.

A schema is a `Section`, or a type: ``float``, ``Literal[...]``, ``list[...]``, ``dict[str, ...]``
or a union. ``Path`` stands for a file that exists, named relative to the study file.
"""

import inspect
import json
import math
import os
import re
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import GenericAlias, NoneType, UnionType
from typing import Any, Literal, TypeAliasType, get_args, get_origin

import numpy as np

from ..priors.parameters import unknown_name

_SCALARS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    Path: "a file's name in quotes",
}


@dataclass(frozen=True, eq=False)
class Section:
    """A table with known keys. A file's name alone may stand for one that needs only ``path``."""

    keys: Mapping[str, Any]
    required: Collection[str] = ()


@dataclass(frozen=True)
class Either:
    """A union of schemas, where one is a `Section`."""

    options: tuple[Any, ...]


def one_of(choices: Sequence[str]) -> Any:
    return Literal[tuple(choices)]


def list_of(item: Any) -> Any:
    return GenericAlias(list, item)


def table_of(item: Any) -> Any:
    """A table whose keys are the user's own names."""
    return GenericAlias(dict, (str, item))


def arguments_of(function: Callable, *, without: Collection[str] = (), **types: Any) -> Section:
    """A function's ``path`` and keyword-only arguments. `types` replace their annotations."""
    hints = typing.get_type_hints(function) | {"path": Path}
    parameters = [
        parameter
        for name, parameter in inspect.signature(function).parameters.items()
        if (parameter.kind is parameter.KEYWORD_ONLY or name == "path")
        and name not in (*without, "executor")
    ]
    keys = {parameter.name: hints[parameter.name] for parameter in parameters} | types
    return Section(keys, [p.name for p in parameters if p.default is p.empty])


def child(where: str, key: str) -> str:
    """The dotted name of a key, as TOML writes it."""
    written = key if re.fullmatch(r"[\w-]+", key, re.ASCII) else json.dumps(key, ensure_ascii=False)
    return f"{where}.{written}" if where else written


class Checker:
    """Collects every problem of a study file, so that one run shows them all."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.problems: list[str] = []

    def complain(self, where: str, message: str) -> None:
        self.problems.append(f"{where}: {message}" if where else message)

    def check(self, value: Any, schema: Any, where: str = "") -> Any:
        """The value with its paths resolved. It is of no use if a problem was found."""
        options = _alternatives(schema)
        for option in options:
            if _has_form(value, option):
                return self._contents(value, option, where)
        choices = [
            c for option in options if get_origin(option) is Literal for c in get_args(option)
        ]
        if choices and isinstance(value, str):
            self.complain(where, unknown_name("choice", value, choices))
        else:
            if isinstance(value, dict) and any(get_origin(each) is list for each in options):
                self.complain(where, f"Expected a list. For tables, write [[{where}]].")
                return None
            wanted = " or ".join(dict.fromkeys(map(_describe, options)))
            found = json.dumps(value, default=str, ensure_ascii=False)
            self.complain(where, f"Expected {wanted}, not {found[:60]}.")
        return None

    def _contents(self, value: Any, schema: Any, where: str) -> Any:
        origin, inner = get_origin(schema), get_args(schema)
        if isinstance(schema, Section):
            return self._section(
                {"path": value} if isinstance(value, str) else value, schema, where
            )
        if origin in (dict, Mapping):
            if isinstance(inner[1], Section) and isinstance(value.get("path"), str):
                self.complain(where, f"Give each one a name, as in [{where}.NAME].")
                return None
            return {k: self.check(v, inner[1], child(where, k)) for k, v in value.items()}
        if origin in (list, Sequence, tuple):
            return [self.check(v, inner[0], f"{where}[{i}]") for i, v in enumerate(value, 1)]
        if schema is Path:
            path = self.folder / Path(value).expanduser()
            if not path.is_file():
                self.complain(where, f"There is no file {path}. Paths start at the study file.")
            return path
        return value

    def _section(self, table: dict[str, Any], schema: Section, where: str) -> dict[str, Any]:
        unknown = [key for key in table if key not in schema.keys]
        for key in unknown:
            self.complain(where, self._unknown(key, schema))
        for key in schema.required:
            # A misspelt key is one mistake, not two.
            if key not in table and not unknown:
                self.complain(where, f"Add {key!r}: {_describe(schema.keys[key])}.")
        return {
            key: self.check(value, schema.keys[key], child(where, key))
            for key, value in table.items()
            if key in schema.keys
        }

    @staticmethod
    def _unknown(key: str, schema: Section) -> str:
        for name, inner in schema.keys.items():
            if isinstance(inner, Section) and key in inner.keys:
                return f"The key {key!r} belongs under [{name}]."
        return unknown_name("key", key, list(schema.keys))


def _alternatives(schema: Any) -> list[Any]:
    if isinstance(schema, Either):
        return list(schema.options)
    if isinstance(schema, TypeAliasType):
        return _alternatives(schema.__value__)
    if get_origin(schema) in (typing.Union, UnionType):
        if any(get_origin(option) is os.PathLike for option in get_args(schema)):
            return [Path]
        return [each for option in get_args(schema) for each in _alternatives(option)]
    return [] if schema in (NoneType, np.ndarray) else [schema]


def _has_form(value: Any, schema: Any) -> bool:
    origin = get_origin(schema)
    if isinstance(schema, Section):
        return isinstance(value, dict) or (isinstance(value, str) and "path" in schema.required)
    if origin is Literal:
        return any(type(value) is type(choice) and value == choice for choice in get_args(schema))
    if origin in (dict, Mapping):
        return isinstance(value, dict)
    if origin in (list, Sequence, tuple):
        return isinstance(value, list)
    if schema is float:
        return type(value) in (int, float) and not math.isnan(value)
    return schema is Any or type(value) is (str if schema is Path else schema)


def _describe(schema: Any) -> str:
    origin = get_origin(schema)
    if len(options := _alternatives(schema)) > 1:
        return " or ".join(dict.fromkeys(map(_describe, options)))
    if isinstance(schema, Section):
        return "a table with a path" if "path" in schema.required else "a table"
    if origin is Literal:
        return " or ".join(map(json.dumps, get_args(schema)))
    if origin in (dict, Mapping):
        return "a table"
    return "a list" if origin in (list, Sequence, tuple) else _SCALARS.get(schema, "a value")
