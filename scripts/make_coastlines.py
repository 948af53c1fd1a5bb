"""Remakes the embedded coastlines from Natural Earth's ne_50m_coastline.shp, whose path it takes."""

import struct
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

TARGET = Path(__file__).parents[1] / "bezier_torch/datasets/_data/coastlines.npz"
PER_DEGREE = 20


def lines(shapefile: bytes) -> Iterator[np.ndarray]:
    """Longitudes and latitudes, from records of the type PolyLine."""
    place = 100
    while place < len(shapefile):
        (words,) = struct.unpack_from(">i", shapefile, place + 4)
        parts, count = struct.unpack_from("<2i", shapefile, place + 44)
        starts = np.frombuffer(shapefile, "<i4", parts, place + 52)
        points = np.frombuffer(shapefile, "<f8", 2 * count, place + 52 + 4 * parts).reshape(-1, 2)
        yield from np.split(points, starts[1:])
        place += 8 + 2 * words


def main() -> None:
    kept = []
    for line in lines(Path(sys.argv[1]).read_bytes()):
        rounded = np.round(line * PER_DEGREE).astype(np.int16)
        rounded = rounded[np.r_[True, np.diff(rounded, axis=0).any(1)]]
        if len(rounded) > 1:
            kept.append(rounded)
    steps = np.diff(np.concatenate(kept), axis=0, prepend=np.int16(0))  # They pack better than the points.
    np.savez_compressed(TARGET, steps=steps, counts=np.array([len(each) for each in kept]), per_degree=PER_DEGREE)
    print(f"Wrote {len(steps)} points to {TARGET}")


if __name__ == "__main__":
    main()
