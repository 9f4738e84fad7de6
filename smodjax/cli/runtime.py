"""What every command and experiment binary does around its work: flags, errors, JAX's set-up."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypedDict

import jax
from absl import flags

from smodjax.sweeps import cores


class Into(TypedDict):
    """The last argument of absl's DEFINE functions: each command has flags of its own."""

    flag_values: flags.FlagValues


def run(
    main: Callable[[list[str]], None],
    flag_values: flags.FlagValues,
    arguments: Sequence[str],
    program: str,
    description: str | None,
) -> None:
    """Parses flags and calls `main` with what is left. Bad input ends in one line and exit 1."""
    if {"--help", "-h", "--helpfull"} & set(arguments):
        print(f"{program}: {description}")
        modules = flag_values.flags_by_module_dict()
        print(*(flag_values.module_help(module).split("\n", 2)[2] for module in modules), sep="\n")
        return
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            main(flag_values([program, *map(_with_home, arguments)])[1:])
    except (flags.Error, ValueError, OSError, MemoryError, ImportError) as error:
        sys.exit("error: " + " ".join(str(error).split()))
    except KeyboardInterrupt:
        resumes = " The same command resumes the sweep." if program == "smodjax sweep" else ""
        print(f"Interrupted.{resumes}", file=sys.stderr)
        sys.exit(130)


def _with_home(argument: str) -> str:
    """Expands the ~ of --data=~/file, which shells leave as it is."""
    return re.sub(r"(?<=[=,])~(?=/)", lambda tilde: os.path.expanduser(tilde[0]), argument)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def say(message: str) -> None:
    """Prints text that holds names from a file, which the terminal's encoding may lack."""
    encoding = sys.stdout.encoding or "utf-8"
    print(message.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def say_table(columns: Mapping[str, Sequence[object]]) -> None:
    texts = [
        [name] + [f"{x + 0.0: .8g}" if isinstance(x, float) else str(x) for x in cells]
        for name, cells in columns.items()
    ]
    padded = ([text.ljust(max(map(len, column))) for text in column] for column in texts)
    say("\n".join("  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True)))


def no_arguments(arguments: list[str]) -> None:
    if arguments:
        example = ", as in --data=FILE" if os.path.isfile(arguments[0]) else ""
        raise ValueError(
            f"Unexpected argument {arguments[0]!r}: flags are written --name=value{example}."
        )


def configure_jax(cpu_devices: int | None = None, per_core: bool = True) -> None:
    """Turns on float64, a CPU device per core and the persistent compilation cache.

    JAX's own settings for the last two, made through the environment, are left alone.
    """
    jax.config.update("jax_enable_x64", True)
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if cpu_devices or (per_core and not forced and "JAX_NUM_CPU_DEVICES" not in os.environ):
        with contextlib.suppress(RuntimeError):  # JAX has started, and keeps the devices it has
            jax.config.update("jax_num_cpu_devices", cpu_devices or cores())
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # without a home folder there is no cache
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "smodjax"
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
