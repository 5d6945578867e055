"""The command line.

Each command is a module with ``add_arguments(parser)`` and ``run(args) -> int``, and its docstring
is its help. Commands import numpy and astropy inside functions, so that ``--help`` stays quick.
"""

import argparse
import atexit
import gc
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from . import batch, combine, demo, flags, inspect, messages, mosaic, plan, signals

_COMMANDS = {
    "mosaic": mosaic,
    "combine": combine,
    "inspect": inspect,
    "plan": plan,
    "batch": batch,
    "demo": demo,
}
_COMBINING = ("mosaic", "combine", "inspect")

# What a shell reports for a process that SIGINT or SIGPIPE ended.
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names need not fit the locale
    try:
        args = build_parser().parse_args(flags.join_pairs(words))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with signals.as_exit():
            if argv is None and args.command in _COMBINING:
                _import_quickly()
            return _run(args)
    except KeyboardInterrupt:
        messages.say("interrupted")
        return _INTERRUPTED


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = argparse.ArgumentParser(
        prog="fourierdither",
        description="Combine undersampled dithered images by cancelling their aliases "
        "(Lauer 1999, PASP 111, 227).",
        epilog="Start with 'fourierdither demo'. 'fourierdither COMMAND --help' lists its flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        about = module.__doc__ or ""
        command = commands.add_parser(
            name, help=about.partition("\n")[0], description=about, allow_abbrev=False
        )
        # Before Python 3.14, argparse takes a value such as -0.5,0.25 for a flag.
        command._negative_number_matcher = re.compile(r"-\.?\d")  # noqa: SLF001
        module.add_arguments(command)
    return parser


def _import_quickly() -> None:
    """Keep the garbage collector from searching the libraries, now and at exit, for half a second.

    That changes the whole process, so it is done only if the process is the command's own.
    """
    gc.disable()
    try:
        import_module(".._combiners.mosaic", __name__)
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


def _run(args: argparse.Namespace) -> int:
    from .._io.provenance import recording_inputs

    try:
        with messages.plain_warnings(args), recording_inputs():
            status: int = _COMMANDS[args.command].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except messages.REFUSALS as error:
        messages.say_error(error, args)
        return 1
    return status


class _Version(argparse.Action):
    """Like argparse's own action, but looks the version up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from .. import __version__

        print(f"fourierdither {__version__}")
        parser.exit()
