"""Handles the command line and the saving of pictures for all examples."""

import argparse
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import bezier_torch as bt


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--output", type=Path, default=Path("out"), help="the folder for results (default: out)")
    return made


def run(main: Callable[[argparse.Namespace], None], options: argparse.ArgumentParser) -> None:
    """Parses the command line and runs an example. Bad input ends the script with its message, without a traceback."""
    arguments = options.parse_args()
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
        main(arguments)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


def storms(path: Path | None) -> bt.io.Tracks:
    tracks = bt.datasets.hurricanes() if path is None else bt.io.read_hurdat2(path)
    source = "the HURDAT2 file" if path else "the embedded extract of NOAA's IBTrACS"
    print(f"{len(tracks)} storms with {len(tracks.t):,} fixes, from {source}.")
    return tracks


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    print(f"Saved {path}.")


def numbers(table: Mapping[str, np.ndarray], *names: str) -> np.ndarray:
    """Returns the named columns of a table as one array `(rows, names)`, whatever the letter case of its header."""
    columns = {name.lower(): column for name, column in table.items()}
    for name in names:
        if name not in columns or columns[name].dtype == object:
            raise ValueError(f"The table needs a column {name!r} of numbers, but has {', '.join(table)}.")
    return np.stack([columns[name] for name in names], 1).astype(float)


def seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)
