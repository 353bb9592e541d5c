"""A TOML file of options. Each goes through the same parser as its flag."""

from __future__ import annotations

import argparse
import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from spark_ccl.errors import InputError
from spark_ccl.job.flags import Parser


def read_config(path: str, parser: Parser) -> dict[str, Any]:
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


def _parsed(key: str, value: Any, parser: Parser) -> dict[str, Any]:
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
    several = isinstance(value, list) and action.nargs == "+"
    items = value if several else [value]
    if any(isinstance(item, list | dict) for item in items):
        parser.error(f"{key} takes a single value")
    return parser.given([f"{action.option_strings[0]}={item}" for item in items])
