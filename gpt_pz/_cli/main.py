"""The commands of `gpt-pz`, and its exit status."""

import signal
import sys
from collections.abc import Callable, Sequence

from .._errors import Error
from .._estimator.result import Interrupted
from .._formats.openqcd_parts import one_for_each_field
from .._version import __version__
from . import (
    check,
    combine,
    console,
    demo,
    dos,
    gpt_flags,
    info,
    launcher,
    logdet,
    operators,
    processes,
    ratio,
    reweight,
    sign,
)
from .parser import Parser

_COMMANDS = (logdet, ratio, reweight, combine, sign, dos, info, check, demo)
_FILE_OPTIONS = ("csv", "rwms", "ms1", "plot", "samples")


def build_parser() -> Parser:
    parser = Parser(
        prog="gpt-pz",
        description="Fermion determinants by the Padé-Z2 method (hep-lat/9707001).",
        epilog="`gpt-pz COMMAND --help` explains a command. Try `gpt-pz demo` first.",
    )
    parser.add_argument("--version", action="version", version=f"gpt-pz {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    return parser


def _run(words: Sequence[str]) -> int:
    ours, theirs = gpt_flags.split(words)
    args = build_parser().parse_args(ours or ["--help"])
    if getattr(args, "backend", None) == "gpt":
        processes.start_gpt(gpt_flags.with_defaults(theirs, getattr(args, "mpi_split", None)))
    elif not processes.start_alone():
        return 0
    elif theirs or launcher.leads_others():
        console.note(
            "without --backend gpt only one process works on a command, and GPT's flags have no "
            "effect"
        )
    if hasattr(args, "mpi_split"):  # the commands that take any number of gauge files
        args.files = processes.ranks().on_root(lambda: one_for_each_field(args.files))
    if getattr(args, "axes", None):
        named = [getattr(args, name) for name in ("file", "file1", "file2") if name in args]
        operators.require_an_array(named or args.files)
    if not any(getattr(args, name, None) for name in _FILE_OPTIONS):
        return args.run(args)
    with console.outlasting_stdout():
        return args.run(args)


def guarded(program: Callable[[], int]) -> int:
    """Run `program` and return its exit status. Only a bug ends in a traceback, not a message."""
    try:
        return program()
    except Error as error:
        console.note(f"error: {error}")
        # The launcher would end the root, before it has spoken, as soon as another rank fails.
        return console.REFUSED if processes.is_root() else 0
    except Interrupted as stop:  # all ranks have agreed on it
        console.note(str(stop))
        return 128 + stop.signal
    except KeyboardInterrupt:
        return console.abort("interrupted", 128 + signal.SIGINT)
    except MemoryError:
        return console.abort("error: out of memory")
    except OSError as error:
        return console.abort(f"error: {error}")


def main(argv: Sequence[str] | None = None) -> int:
    return guarded(lambda: _run(sys.argv[1:] if argv is None else argv))
