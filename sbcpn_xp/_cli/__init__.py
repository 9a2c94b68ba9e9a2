"""The command line."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from .._backend import BackendError
from .check import check
from .demo import demo
from .report import report


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m sbcpn_xp")
    commands = parser.add_subparsers(required=True)
    defaults: dict[Callable[..., int], str] = {demo: "numpy", check: "auto", report: "cupy"}
    for command, default in defaults.items():
        options = commands.add_parser(command.__name__, help=command.__doc__)
        options.add_argument("--backend", choices=["numpy", "cupy", "auto"], default=default)
        options.set_defaults(command=command)
        if command is report:
            options.add_argument(
                "--scale", type=float, default=1.0, help="a factor on the problems' sides"
            )
            options.add_argument("--out", type=Path, default=Path("sbcpn_xp-report.md"))
    parsed = vars(parser.parse_args(arguments))
    try:
        return int(parsed.pop("command")(**parsed))
    except BackendError as error:
        print(error, file=sys.stderr)
        return 2
