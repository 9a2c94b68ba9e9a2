"""The command line."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from .._backend import BackendError
from .check import check
from .demo import demo


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m sbcpn_xp")
    commands = parser.add_subparsers(required=True)
    for command, default in ((demo, "numpy"), (check, "auto")):
        options = commands.add_parser(command.__name__, help=command.__doc__)
        options.add_argument("--backend", choices=["numpy", "cupy", "auto"], default=default)
        options.set_defaults(command=command)
    parsed = parser.parse_args(arguments)
    try:
        return int(parsed.command(parsed.backend))
    except BackendError as error:
        print(error, file=sys.stderr)
        return 2
