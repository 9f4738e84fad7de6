"""The `smodjax` command."""

import importlib
import sys

from smodjax._support.version import __version__
from smodjax.cli import runtime

_COMMANDS = {
    "sweep": "run methods over a grid of batch sizes, step sizes and seeds",
    "solve": "fit one of the built-in problems with no tuning",
    "predict": "apply a linear model that solve has fitted to new rows",
    "plot": "redraw the figures of a saved sweep",
}
_USAGE = "\n".join(
    [
        "usage: smodjax COMMAND [--flags]",
        *(f"  {name:8} {text}" for name, text in _COMMANDS.items()),
        "smodjax COMMAND --help lists a command's flags.",
    ]
)


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if command in ("--help", "-h", "help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
    elif command in _COMMANDS:
        module = importlib.import_module(f"smodjax.cli.{command}")
        runtime.run(module.main, module.FLAGS, sys.argv[2:], f"smodjax {command}", module.__doc__)
    else:
        sys.exit(f"error: Unknown command {command!r}: choose from {', '.join(_COMMANDS)}.")
