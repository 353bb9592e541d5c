"""The flags of each command, and their help."""

from __future__ import annotations

import argparse
import codecs
import re
from difflib import get_close_matches
from functools import partial
from typing import Any, NoReturn

from spark_ccl.cli.join_flags import JOIN_EPILOGS, JOINS, add_join_flags
from spark_ccl.errors import InputError
from spark_ccl.inputs.preparing.asked import MISSING
from spark_ccl.settings import OPTIONS, Option

COMMANDS = {
    "cluster": "Cluster the rows of a file or table with k-means.",
    "predict": "Label new rows with a saved model, matching columns by name.",
    "update": "Take new rows into a saved model. Its clusters keep their numbers.",
    **JOINS,
}

_EPILOGS = {
    "cluster": """\
The output folder holds assignments/, centers.csv, model/, report.html and summary.json.

examples:
  spark-ccl cluster --input customers.csv --output out --k 5 --standardize
  spark-ccl cluster --input customers.csv --output out --k 2..20 --overwrite
  spark-submit jobs/cluster.py --input s3a://bucket/vectors --output s3a://bucket/out --k 10000""",
    "predict": """\
The output folder holds assignments/ and summary.json.

example:
  spark-ccl predict --model out/model --input new.csv --output labelled""",
    "update": """\
The output folder holds what cluster writes: the new model/, and the new rows' assignments/.

examples:
  spark-ccl update --model monday --input tuesday.parquet --output tuesday --k 1200
  spark-submit jobs/update.py --model monday --input tuesday.parquet --output tuesday --freeze""",
    **JOIN_EPILOGS,
}

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NAME_LIST: dict[str, Any] = {"metavar": "NAME", "nargs": "+", "action": "extend"}
_SWITCH = argparse.BooleanOptionalAction


class Parser(argparse.ArgumentParser):
    """The parser of one command. Its result holds only the flags that were given, and no defaults,
    so that it can be laid over a config file.
    """

    def __init__(self, command: str) -> None:
        super().__init__(
            prog=f"spark-ccl {command}",
            usage="%(prog)s --input PATH --output DIR "
            + ("--k K " if command == "cluster" else "" if command in JOINS else "--model DIR ")
            + "[options]",
            description=COMMANDS[command],
            epilog=_EPILOGS[command],
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        _add_files(self.add_argument_group("input and output"), command)
        add_columns = add_join_flags if command in JOINS else _add_columns
        add_columns(self.add_argument_group("matching" if command in JOINS else "columns"), command)
        if command == "cluster":
            group = self.add_argument_group("k-means")
            for option in OPTIONS.values():
                _add_setting(group, option)
        elif command == "update":
            _add_update(self.add_argument_group("updating"))
        if command != "cluster":
            _add_setting(self.add_argument_group("labelling"), OPTIONS["device"])
        _add_dialect(self.add_argument_group("delimited text (worked out from the file if unset)"))
        _add_running(self.add_argument_group("running"))

    @property
    def flags(self) -> dict[str, argparse.Action]:
        return {action.dest: action for action in self._actions if action.dest != "help"}

    def given(self, words: list[str]) -> dict[str, Any]:
        values, unknown = self.parse_known_args(words)
        if unknown and not unknown[0].startswith("-"):
            self.error(f"{unknown[0]!r} belongs to no flag. Put quotes around a value with spaces")
        if unknown:
            flag = unknown[0].partition("=")[0]
            close = get_close_matches(flag, self._option_string_actions, n=1, cutoff=0.7)
            self.error(
                f"There is no flag {flag}" + (f"; the closest is {close[0]}" if close else "")
            )
        return vars(values)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.removeprefix('argument ')}. See {self.prog} --help.")


def _add_files(group: argparse._ArgumentGroup, command: str) -> None:
    add = group.add_argument
    if command in ("predict", "update"):
        add("--model", metavar="DIR", help="the model folder that cluster or update wrote")
    add("--input", metavar="PATH", help="a file, a folder, a glob or any URI that Spark can read")
    add("--table", metavar="NAME", help="a table in Spark's catalog, in place of --input")
    add(
        "--format",
        metavar="NAME",
        help="csv (any delimited text), parquet, orc, arrow, json, libsvm, npy, npz, fvecs, bvecs, "
        "fbin, u8bin, i8bin or word2vec; told from the file if unset. Any other name, such as "
        "delta, is passed to Spark",
    )
    add("--output", metavar="DIR", help="the folder to create")
    add("--output-format", choices=("parquet", "csv"), help="of the rows (default: parquet)")
    add(
        "--overwrite", action=_SWITCH, help="replace an earlier output once the new one is complete"
    )
    if command in JOINS:
        return
    add(
        "--nearest",
        metavar="N",
        type=partial(_at_least, 1),
        help="also write each row's N nearest clusters and their distances",
    )
    add("--keep", **_NAME_LIST, help="the input columns that assignments/ keeps (default: all)")
    if command != "predict":
        add(
            "--label-col",
            metavar="NAME",
            help="the column by which the report shows rows (default: a text or id column)",
        )
        add(
            "--examples",
            metavar="N",
            type=partial(_at_least, 0),
            help="rows that the report shows for each cluster; 0 for none (default: 3)",
        )


def _add_columns(group: argparse._ArgumentGroup, command: str) -> None:
    add = group.add_argument
    missing = "on an empty cell: stop, give its row no cluster, or fill in the column's mean"
    if command != "predict":
        add("--weight-col", metavar="NAME", help="a column that holds each row's weight")
    if command != "cluster":
        add("--features-col", metavar="NAME", help="the array or vector column, if it was renamed")
        add("--missing", choices=MISSING, help=f"{missing} (default: as in the fit)")
        return
    add(
        "--columns",
        **_NAME_LIST,
        help="the columns to cluster, parted by commas or spaces (default: the vector "
        "column, or else every numeric column that is not an id)",
    )
    add("--exclude", **_NAME_LIST, help="columns to leave out")
    add(
        "--features-col",
        metavar="NAME",
        help="the column of vectors to cluster, or a field such as data.embedding",
    )
    add("--missing", choices=MISSING, help=f"{missing} (default: error)")
    add("--standardize", action=_SWITCH, help="scale each column to mean 0 and deviation 1")
    add(
        "--categorical",
        **_NAME_LIST,
        help="columns such as gender or region to cluster too, each with the say of one "
        "standardized column",
    )
    add("--log", **_NAME_LIST, help="columns such as spending to cluster by their logarithms")


def _add_setting(group: argparse._ArgumentGroup, option: Option) -> None:
    text = option.help.replace("%", "%%")
    how: dict[str, Any]
    if option.name == "k":
        how = {"type": _k, "help": f"{text}, or a range such as 2..20 to choose it from"}
    elif option.kind is bool:
        how = {"action": _SWITCH, "help": text}
    else:
        metavar = {int: "N", float: "X", str: "DIR"}[option.kind]
        if option.name == "init":
            metavar = "METHOD|PATH"
            text += f": {', '.join(option.choices)}, or a centers.csv, model or other file of them"
        elif option.choices:
            metavar = "{" + ",".join(option.choices) + "}"
        default = "" if option.default is None else f" (default: {option.default})"
        kind = str if option.kind is str else _number
        how = {"type": kind, "metavar": metavar, "help": text + default}
    group.add_argument(option.flag, **how)


def _add_update(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--k",
        type=_number,
        help="the clusters afterwards; new ones follow the old (default: as now)",
    )
    add(
        "--decay",
        metavar="X",
        type=_number,
        help="from 0 to 1: what the weight of all earlier rows is multiplied by (default: 1)",
    )
    add("--freeze", action=_SWITCH, help="move no old center, as a stored index needs")
    add("--reuse", action=_SWITCH, help="let centers that get no new rows move to rows in need")


def _add_dialect(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--delimiter", metavar="CHAR", type=_delimiter, help="one character, tab or space")
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", type=_encoding, help="such as utf-8 or cp1251")
    add("--header", choices=("yes", "no"), help="whether a row names the columns")
    add("--multiline", action=_SWITCH, help="cells hold line breaks, so Spark must not cut files")


def _add_running(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--engine",
        choices=("auto", "spark", "local"),
        help="local needs no Java; auto takes it for small local files. Under spark-submit it is "
        "always spark (default: auto)",
    )
    add(
        "--threads",
        metavar="N",
        type=partial(_at_least, 1),
        help="the most cores to use on this machine (default: all)",
    )
    add("--config", metavar="FILE", help="a TOML file of these options; flags override it")
    add("--verbose", action=_SWITCH, help="show Spark's log and full stack traces")


def _number(text: str) -> int | float | str:
    """Parse an int or a float. Other text is returned, for the setting's own check to refuse."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def _at_least(least: int, text: str) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"give a whole number of at least {least}, not {text!r}")
    return int(text)


def _k(text: str) -> int | float | range:
    if found := re.fullmatch(r"(\d+)\.\.(\d+)", text.strip()):
        if int(found[1]) < int(found[2]):
            return range(int(found[1]), int(found[2]) + 1)
    elif not isinstance(number := _number(text), str):
        return number
    raise argparse.ArgumentTypeError(f"give a number or a rising range such as 2..20, not {text!r}")


def _delimiter(text: str) -> str:
    delimiter = _DELIMITER_NAMES.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one character, tab or space, not {text!r}")
    return delimiter


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"there is no text encoding {text!r}") from None
    return codecs.lookup(text).name
