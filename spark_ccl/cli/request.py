"""Parsing a command line, and its config file, into a checked ``Request``."""

from __future__ import annotations

import argparse
import os
import tomllib
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

from spark_ccl.cli.flags import COMMANDS, Parser
from spark_ccl.cli.join_flags import JoinOptions
from spark_ccl.errors import InputError
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.source import Hints, Source
from spark_ccl.outputs.options import OutputOptions
from spark_ccl.settings import OPTIONS
from spark_ccl.version import __version__


@dataclass(frozen=True)
class Request:
    command: str
    source: Source
    selection: Selection
    outputs: OutputOptions
    engine: str = "auto"
    verbose: bool = False
    model: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    """The settings of the fit that were given, each already checked."""
    ks: range | None = None
    """The range to choose k from."""
    init_path: str | None = None
    threads: int | None = None
    decay: float = 1.0
    freeze: bool = False
    reuse: bool = False
    joining: JoinOptions = field(default_factory=JoinOptions)
    given: frozenset[str] = frozenset()
    """The options that a flag or the config set."""


_Group = TypeVar("_Group", Selection, OutputOptions, JoinOptions)

_EXCLUSIVE_PAIRS = (("input", "table"), ("columns", "features_col"))
"""Options that cannot be given together. A flag for either overrides both in a config file."""
_PATHS = ("input", "output", "model", "init", "checkpoint", "among")

_USAGE = "\n".join(
    [
        "usage: spark-ccl COMMAND [options], or spark-ccl --version\n\ncommands:",
        *(f"  {name:<12} {text}" for name, text in COMMANDS.items()),
        "\nspark-ccl COMMAND --help lists a command's options. To start:",
        "  spark-ccl cluster --input customers.csv --output out --k 5",
    ]
)


def parse(words: list[str]) -> Request:
    if not words or words[0] in ("-h", "--help"):
        print(_USAGE)
        raise SystemExit(0 if words else 2)
    if words[0] == "--version":
        print(f"spark-ccl {__version__}")
        raise SystemExit(0)
    command = words[0]
    if command not in COMMANDS:
        raise InputError(f"Start with a command, one of {', '.join(COMMANDS)}, not {command!r}.")
    parser = Parser(command)
    values = _merged(parser.given(words[1:]), parser)
    _check_complete(values, command, parser)
    values |= {name: os.path.expanduser(values[name]) for name in _PATHS if name in values}
    given = frozenset(values)
    source = _take_source(values)
    fit = _take_fit(values)
    values["device"] = fit["settings"].get("device", "cpu")  # The outputs are labelled there too.
    fit["joining"] = _take(JoinOptions, values)
    selection, outputs = _take(Selection, values), _take(OutputOptions, values)
    return Request(command, source, selection, outputs, **fit, **values, given=given)


def _take(group: type[_Group], values: dict[str, Any]) -> _Group:
    """Build the dataclass ``group`` from the values named like its fields, and remove those."""
    names = [each.name for each in fields(group)]
    return group(**{name: values.pop(name) for name in names if name in values})


def _merged(given: dict[str, Any], parser: Parser) -> dict[str, Any]:
    if "config" not in given:
        return given
    stored = _read_config(given.pop("config"), parser)
    overruled = {name for pair in _EXCLUSIVE_PAIRS if given.keys() & pair for name in pair}
    return {name: value for name, value in stored.items() if name not in overruled} | given


def _check_complete(values: dict[str, Any], command: str, parser: Parser) -> None:
    flag = {name: action.option_strings[0] for name, action in parser.flags.items()}
    for name, value in values.items():
        if value == "":
            parser.error(f"{flag[name]} is empty")
    for one, other in _EXCLUSIVE_PAIRS:
        if one in values and other in values:
            parser.error(f"Give {flag[one]} or {flag[other]}, not both")
    needed = ["table" if "table" in values else "input", "output"]
    if command in ("predict", "update"):
        needed.append("model")
    elif command == "cluster" and not _names_a_file(values.get("init")):
        needed.append("k")
    if absent := [flag[name] for name in needed if name not in values]:
        parser.error(f"Give {' and '.join(absent)}")


def _names_a_file(init: str | None) -> bool:
    return init is not None and init not in OPTIONS["init"].choices


def _take_source(values: dict[str, Any]) -> Source:
    lists = ("columns", "exclude", "categorical", "log")
    named = [*(name for key in lists for name in values.get(key, [])), values.get("weight_col", "")]
    hints = Hints(
        delimiter=values.pop("delimiter", None),
        decimal=values.pop("decimal", None),
        encoding=values.pop("encoding", None),
        header={"yes": True, "no": False}.get(values.pop("header", None)),
        multiline=values.pop("multiline", False),
        numbered_columns=any("column_" in name for name in named),
    )
    is_table = "table" in values
    name = values.pop("table" if is_table else "input")
    return Source(name, is_table, values.pop("format", None), hints)


def _take_fit(values: dict[str, Any]) -> dict[str, Any]:
    given = {name: values.pop(name) for name in OPTIONS if name in values}
    init_path = given.pop("init") if _names_a_file(given.get("init")) else None
    ks = given["k"] if isinstance(given.get("k"), range) else None
    if ks is not None:
        OPTIONS["k"].checked(ks[0], "flag")
        given["k"] = ks[-1]
        if init_path:
            raise InputError(
                f"--init {init_path} is taken as a file of centers, which fixes k. With a range "
                "for --k, leave --init out."
            )
    settings = {name: OPTIONS[name].checked(value, "flag") for name, value in given.items()}
    return {"settings": settings, "ks": ks, "init_path": init_path}


def _read_config(path: str, parser: Parser) -> dict[str, Any]:
    try:
        entries = tomllib.loads(Path(path).expanduser().read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"--config {path} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"--config {path} is not valid TOML: {error}.") from None
    values: dict[str, Any] = {}
    for key, value in entries.items():
        try:
            values |= _parsed(key, value, parser)
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None
    return values


def _parsed(key: str, value: object, parser: Parser) -> dict[str, Any]:
    actions = {name: action for name, action in parser.flags.items() if name != "config"}
    name = key.replace("-", "_")
    if name not in actions:
        close = get_close_matches(name, actions, n=1)
        advice = f"; the closest is {close[0]}" if close else ""
        parser.error(f"there is no option {key!r}{advice}")
    action = actions[name]
    if isinstance(action, argparse.BooleanOptionalAction):
        if not isinstance(value, bool):
            parser.error(f"{key} must be true or false, not {value!r}")
        return {name: value}
    if isinstance(value, bool):
        value = "yes" if value else "no"
    items = value if isinstance(value, list) and action.nargs == "+" else [value]
    if any(isinstance(item, list | dict) for item in items):
        parser.error(f"{key} takes a single value")
    return parser.given([f"{action.option_strings[0]}={item}" for item in items])
