"""The command's arguments. Imports nothing heavy, so that `--help` is instant."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from keras_tsad._messages import printable
from keras_tsad._version import __version__

_OPTION = re.compile(r"(?P<verb>set )?(?P<the>[Tt]he) option `(?P<name>\w+)`(?P<off> to False)?")

MODELS = {
    "auto": "AutoDetector",
    "autodetector": "AutoDetector",
    "ensemble": "Ensemble",
    "tcn": "TCN",
    "thoc": "THOC",
    "usad": "USAD",
    "spread": "SPREAD",
    "encdecad": "EncDecAD",
    "nearestwindow": "NearestWindow",
    "mahalanobis": "Mahalanobis",
}
READ_OPTIONS = (
    *("time_column", "dayfirst", "time_format", "timezone", "keep", "drop", "missing"),
    *("separator", "decimal", "encoding", "sheet", "tags"),
)


def _as_flag(option: re.Match[str]) -> str:
    flag = option["name"].replace("_", "-")
    return (
        f"use --no-{flag}"
        if option["off"]
        else f"{option['verb'] or ''}{option['the']} option --{flag}"
    )


def say(kind: str, message: object) -> None:
    """Options are named as the command spells them."""
    line = printable(_OPTION.sub(_as_flag, " ".join(str(message).split())))
    print(f"keras-tsad: {kind}: {line}", file=sys.stderr, flush=True)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _model_name(text: str) -> str:
    return text.lower().replace("-", "").replace("_", "")


def _reading() -> _Parser:
    parser = _Parser(add_help=False)
    add = parser.add_argument_group(
        "reading the data (needed only where it is ambiguous)"
    ).add_argument
    add("--time-column", metavar="NAME")
    none: dict[str, Any] = {"action": "store_const", "const": False}
    add("--no-time-column", dest="time_column", **none, help="count the rows instead")
    add("--tags", action="append", metavar="NAME", help="says whose reading each row is")
    add("--no-tags", dest="tags", **none, help="the rows are all of one series")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2025 is in February")
    add(
        "--time-format", metavar="FORMAT", help="in strptime's codes, such as '%%y-%%m-%%d %%H:%%M'"
    )
    add("--timezone", metavar="ZONE", help="of local times, such as Europe/Paris")
    add(
        "--keep",
        action="append",
        metavar="NAME",
        help="a sensor that looks like a label or counter",
    )
    add("--drop", action="append", metavar="NAME", help="a column to leave out")
    add("--missing", action="append", metavar="TEXT", help="another spelling of a missing value")
    add("--separator", metavar="CHAR")
    add("--decimal", choices=[".", ","], metavar="CHAR")
    add("--encoding", metavar="NAME")
    add("--sheet", metavar="NAME")
    return parser


def _roles() -> _Parser:
    parser = _Parser(add_help=False)
    add = parser.add_argument_group("the columns' roles, for AutoDetector").add_argument
    several: dict[str, Any] = {"action": "extend", "nargs": "+"}
    add("--inputs", **several, metavar="NAME", help="explain the others; never blamed")
    add("--kinds", **several, metavar="NAME=level|meter|count|state", help="overrule a guess")
    add("--holidays", **several, metavar="REGION|DATE", help="such as DE-BY, or 2025-12-24 ...")
    add("--direction", **several, metavar="[NAME=]up|down|both", help="which way is a fault")
    add(
        "--min-change",
        **several,
        metavar="[NAME=]SIZE",
        help="such as 20 or 10%%; less is no fault",
    )
    return parser


def _steering(command: Callable[..., argparse.ArgumentParser], saved: _Parser) -> None:
    changed = _Parser(add_help=False, parents=[saved])
    changed.add_argument("-o", "--output", metavar="NEW.keras", help="default: MODEL.keras itself")
    rows = _Parser(add_help=False, parents=[changed, _reading()])
    add = rows.add_argument
    add("file", metavar="FILE", nargs="?")
    add("--start", metavar="TIME", help="of the first row, or without stamps its number")
    add("--end", metavar="TIME", help="of the last row")
    add("--undo", type=int, nargs="?", const=-1, metavar="NUMBER", help="default: the last one")
    add = command(
        "dismiss", "call a stretch harmless, so that its like is silent", rows
    ).add_argument
    add("--event", type=int, metavar="ID", help="one of `detect`'s, in place of --start and --end")
    add = command("accept", "make the level in some rows the normal one", rows).add_argument
    add("--sensors", action="extend", nargs="+", metavar="NAME", help="default: those in alarm")
    add = command("mute", "stop watching some sensors", changed).add_argument
    add("sensors", nargs="+", metavar="NAME")
    add("--undo", action="store_true", help="watch them again")


def _benchmarking(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="CSV files with `Label`, and `_tr_<rows>` in their names")
    add(
        "--detectors",
        nargs="+",
        default=["AutoDetector"],
        metavar="NAME",
        help="such as TCN, 'TCN(smoothing=1)' or my_module.Mine",
    )
    add(
        "--protocol",
        choices=["rest", "separate", "all"],
        default="rest",
        help="grade the rows after training (default), those as a separate run, or all rows",
    )
    add("--windows", metavar="CSV", help="`vus_window` for each `file`; default: 100 rows")
    add("--hindsight", action="store_true", help="also grade the scores in hindsight")
    add("--seeds", type=int, default=1, metavar="COUNT")
    add("--rule", action="append", default=[], metavar="NAME=VALUE", help="try an alarm rule")
    add("--cache", metavar="FOLDER", help="default: ~/.cache/keras_tsad/scoreboard")
    add("--refit", action="store_true", help="discard these trials' cached scores")
    add("--workers", type=int, default=1, metavar="COUNT")
    add("-o", "--output", metavar="SERIES.csv", help="the figures of every series")
    add("-q", "--quiet", action="store_true", help="show no progress")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="keras-tsad", description="Find anomalies in time series.")
    parser.add_argument("--version", action="version", version=f"keras-tsad {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *parents: _Parser) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, parents=parents)

    fitting = _Parser(add_help=False, parents=[_roles(), _reading()])
    fitting.add_argument(
        "--false-alarm-rate", type=float, metavar="SHARE", help="default: the model's own"
    )
    fitting.add_argument("--seed", type=int, default=0)
    fitting.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    training = _Parser(add_help=False, parents=[fitting])
    training.add_argument("file", metavar="FILE", nargs="+", help="normal rows; each file is a run")
    training.add_argument("-o", "--output", required=True, metavar="MODEL.keras")
    training.add_argument("--epochs", type=int, help="default: the model's own budget")

    saved = _Parser(add_help=False)
    saved.add_argument("saved", metavar="MODEL.keras")
    using = _Parser(add_help=False, parents=[saved, _reading()])
    using.add_argument("file", metavar="FILE")
    using.add_argument("--json", action="store_true", help="print JSON, not a table")

    demo = command("demo", "fit and detect on a built-in synthetic plant")
    demo.add_argument("-o", "--output", default="demo", metavar="FOLDER", help="default: demo")

    fit = command("fit", "fit a detector to normal rows", training)
    fit.add_argument("--model", type=_model_name, choices=MODELS, default="auto")
    fit.add_argument("--window", type=int, metavar="ROWS", help="for any --model but auto")

    results = _Parser(add_help=False)
    results.add_argument(
        "-o", "--output", metavar="SCORES.csv", help="scores, flags, contributions"
    )
    results.add_argument("--plot", metavar="PNG")
    results.add_argument("--html", metavar="PAGE.html", help="an interactive report")

    scan = command("scan", "rank a file's events, with no model or clean rows", results, fitting)
    scan.add_argument("file", metavar="FILE")
    scan.add_argument("--json", action="store_true", help="print JSON, not a table")

    detect = command("detect", "print a file's events, or write its scores", using, results)
    detect.add_argument("--hindsight", action="store_true", help="for a finished series")

    evaluate = command("evaluate", "measure a detector against labels", using)
    evaluate.add_argument("--labels", metavar="COLUMN|FILE", help="default: FILE's label column")
    evaluate.add_argument("--window", type=int, default=100, metavar="ROWS", help="VUS's buffer")

    tune = command("tune", "search for the best settings, without labels", training)
    families = ["all", "auto", "tcn", "thoc", "usad", "spread"]
    tune.add_argument("--model", type=_model_name, choices=families, default="all")
    tune.add_argument("--trials", type=int, default=10, help="default: 10")
    tune.add_argument("--directory", metavar="FOLDER", help="keep the search here, to resume it")

    _steering(command, saved)
    _benchmarking(command("benchmark", "compare detectors on a folder of labelled files"))

    watch = command("watch", "read rows on standard input; print events as JSON lines", saved)
    watch.add_argument(
        "--state", metavar="FILE", help="resume from this file, and save to it on exit"
    )
    watch.add_argument(
        "--escalations", action="store_true", help="also print an event when it turns critical"
    )
    watch.add_argument("--decimal", choices=[".", ","], metavar="CHAR")
    watch.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2025 is in February",
    )
    return parser
