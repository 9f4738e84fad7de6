"""Redraws the figures of the sweep saved in a folder: smodjax plot DIR."""

from pathlib import Path

from absl import flags

import smodjax as smod

FLAGS = flags.FlagValues()
flags.DEFINE_string("out", None, "Where to draw: the sweep's folder if unset.", flag_values=FLAGS)


def main(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise ValueError("Name one result folder: smodjax plot DIR.")
    results = smod.load_results(arguments[0])
    if not results.runs:
        raise ValueError(f"No run in {arguments[0]} has finished yet.")
    print(results.summary())
    print("Drew", *results.plot(Path(FLAGS.out or arguments[0])))
