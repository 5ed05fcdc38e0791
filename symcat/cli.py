"""The `symcat` command."""

import argparse
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence

from symcat import __version__, datasets
from symcat.course import commands as course_commands
from symcat.errors import DataError, SymcatError, SymcatWarning
from symcat.inference.report import Report
from symcat.measurement.loglinear import LogLinear
from symcat.measurement.saturated import Saturated
from symcat.mechanisms.bcmar import BCMAR
from symcat.mechanisms.brd import BRD
from symcat.mechanisms.ignorable import MAR, MCAR
from symcat.model import Model
from symcat.tables.table import Table, read_table

_MECHANISMS = {
    "mar": MAR(),
    "mcar": MCAR(),
    "bcmar": BCMAR(),
    "bcmar-common": BCMAR(restriction="common"),
    "bcmar-mar": BCMAR(restriction="mar"),
    **{f"brd{number}": BRD(number) for number in range(1, 13)},
}
_READING = (
    *("count", "missing", "levels", "structural_zeros", "long", "shape"),
    *("decimal", "encoding", "separator", "header", "skip_rows", "sheet"),
)


def _in_flags(message: str) -> str:
    """A message with the library's arguments written as the command's flags."""
    names = "|".join((*_READING, "variables", "strata"))
    message = message.replace("count=False", "--no-count")
    return re.sub(
        rf'\b({names})=(["(]?)',
        lambda found: f"--{found[1].replace('_', '-')}" + (f" {found[2]}" if found[2] else ""),
        message,
    )


def _rows(text: str) -> int | list[int]:
    """A number; or a list, if it has a comma or is negative."""
    is_list = "," in text or text.startswith("-")
    return [int(part) for part in text.split(",") if part] if is_list else int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="symcat", description="Analyse categorical data with missing values."
    )
    parser.add_argument("--version", action="version", version=f"symcat {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fit = commands.add_parser(
        "fit",
        help="derive, fit and cross-check a model",
        description="Print the parameter counts, the closed form, the estimates and the "
        "cross-check. Exits with 1 if the fit is not confirmed, and with 2 on bad input.",
    )
    fit.set_defaults(run=_fit)
    fit.add_argument(
        "data", metavar="FILE|DATASET", help=f"a file, or {', '.join(datasets.names())}"
    )
    fit.add_argument("--variables", nargs="+", metavar="NAME", help="the responses, in order")
    fit.add_argument("--strata", nargs="*", metavar="NAME", help="fully observed groupings")
    fit.add_argument("--mechanism", type=str.lower, choices=_MECHANISMS, default="mar")
    fit.add_argument("--loglinear", metavar="FORMULA", help='a model such as "a*b + c"')
    fit.add_argument("--json", action="store_true", help="print the same results as JSON")
    reading = fit.add_argument_group("reading a file", "Needed only where the file leaves doubt.")
    reading.add_argument("--count", metavar="NAME", help="the column of counts or weights")
    reading.add_argument(
        "--no-count", dest="count", action="store_const", const=False, help="each row is one unit"
    )
    reading.add_argument("--missing", nargs="+", metavar="MARKER", help="more missing markers")
    reading.add_argument(
        "--levels",
        nargs="+",
        action="append",
        metavar=("NAME", "LEVEL"),
        help="a column, then its levels",
    )
    reading.add_argument(
        "--missing-in",
        nargs="+",
        action="append",
        metavar=("NAME", "MARKER"),
        help="a column, then its own missing markers",
    )
    reading.add_argument("--structural-zeros", choices=["absent"], help="cells with no row")
    reading.add_argument("--long", nargs=3, metavar=("SUBJECT", "OCCASION", "VALUE"))
    reading.add_argument("--shape", choices=["rows", "grid"])
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    reading.add_argument("--encoding")
    reading.add_argument("--separator", help="one character, or the word tab")
    reading.add_argument(
        "--header", type=_rows, metavar="ROW", help="the row of names, from 1; or several, as 1,2"
    )
    reading.add_argument(
        "--skip-rows",
        type=_rows,
        metavar="ROWS",
        help="how many to skip at the top; or their numbers, as 3,4. --skip-rows=-1 is the last",
    )
    reading.add_argument("--sheet", help="a worksheet's name, or its number from 1")
    course_commands.add_to(commands)
    return parser


def _table(arguments: argparse.Namespace) -> Table:
    given = {name: getattr(arguments, name) for name in _READING}
    given = {name: value for name, value in given.items() if value is not None}
    if "levels" in given:
        given["levels"] = {name: levels for name, *levels in given["levels"]}
    if arguments.missing_in:
        if "missing" in given:
            raise DataError("Give either --missing or --missing-in.")
        given["missing"] = {name: markers for name, *markers in arguments.missing_in}
    if os.path.isfile(arguments.data):
        return read_table(arguments.data, arguments.variables, arguments.strata or (), **given)
    if arguments.data.lower() not in datasets.names():
        raise DataError(
            f"{arguments.data} is neither a file nor one of the data sets "
            f"{', '.join(datasets.names())}."
        )
    if given:
        raise DataError(f"{next(iter(given))}= applies to files, not to a built-in data set.")
    table = datasets.load(arguments.data)
    variables = arguments.variables or [
        v for v in table.variables if v not in (arguments.strata or ())
    ]
    return table.select(*variables, strata=arguments.strata)


def _fit(arguments: argparse.Namespace) -> int:
    measurement = Saturated() if arguments.loglinear is None else LogLinear(arguments.loglinear)
    with warnings.catch_warnings(record=True, action="always", category=SymcatWarning) as doubts:
        table = _table(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SymcatWarning)  # the report carries each of them
        report = Report(Model(table, measurement, _MECHANISMS[arguments.mechanism]))
    print(json.dumps(report.as_json(), indent=2, allow_nan=False) if arguments.json else report)
    for message in (*(_in_flags(str(own.message)) for own in doubts), *report.warnings):
        print(f"symcat: warning: {message}", file=sys.stderr)
    return 0 if report.is_confirmed else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    cut = words.index("--") if words[:1] == ["lab"] and "--" in words else len(words)
    arguments = _parser().parse_args(words[:cut])
    arguments.passed_on = words[cut + 1 :]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not crash a legacy console
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(arguments.run(arguments))
    except SymcatError as error:
        print(f"symcat: error: {_in_flags(str(error))}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
