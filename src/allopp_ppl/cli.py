"""The `allopp` command: its parser, its exit status, and what becomes of errors."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

import allopp_ppl
from allopp_ppl.commands import COMMANDS
from allopp_ppl.errors import AlloppError, InputError


def build_parser(only: Sequence[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """A command's flags come from its function, which may be slow to import. So `only` these commands get theirs."""
    parser = argparse.ArgumentParser(
        prog="allopp", description="Infer the origin of allopolyploid species from DNA alignments."
    )
    parser.add_argument("--version", action="version", version=f"allopp-ppl {allopp_ppl.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        own = commands.add_parser(
            name,
            help=command.purpose,
            description=command.purpose,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        if name in only:
            command.add_arguments(own)
    return parser


def _complain(text: str) -> None:
    with suppress(OSError):
        print(f"allopp: {text}", file=sys.stderr)


def _drop_unwritable_output() -> None:
    """Python would try again as it exits, and then print a traceback and change the exit status."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    options = vars(build_parser(arguments[:1]).parse_args(arguments))
    command = COMMANDS[options.pop("command")]
    is_verbose = options.get("verbose")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return command.perform(**options)
    except AlloppError as error:
        text = "\n".join(error.problems) if is_verbose and isinstance(error, InputError) else error
        _complain(f"error: {text}")
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        _complain("error: out of memory. Use fewer loci, or a machine with more memory.")
        return 1
    except KeyboardInterrupt:
        _complain("interrupted. To go on with a run, repeat the command with --resume.")
        return 130
    except BrokenPipeError:  # as when the output goes to `head`
        return 141
    finally:
        signal.signal(signal.SIGTERM, before)
        _drop_unwritable_output()
