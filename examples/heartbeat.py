"""Fits one heartbeat as a closed spline of meshes, writes the smooth beat as meshes, and plots its volume."""

import argparse
import re
from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import torch
import trimesh

import bezier_torch as bt


def simulated() -> list[trimesh.Trimesh]:
    """Simulates a cup that narrows and twists."""
    ball, random, frames = trimesh.creation.icosphere(2), np.random.default_rng(0), []
    ball.update_faces(ball.triangles_center[:, 2] < 0.5)
    ball.remove_unreferenced_vertices()
    x, y, z = ball.vertices.T
    for squeeze in np.sin(np.linspace(0, np.pi, 20, endpoint=False)) ** 2:
        ring = (x + 1j * y) * (27 - 8 * squeeze) * np.exp(0.2j * squeeze * z)
        vertices = np.stack([ring.real, ring.imag, z * (55 - 7 * squeeze)], 1) + random.normal(0, 0.1, (len(z), 3))
        frames.append(trimesh.Trimesh(vertices, ball.faces, process=False))
    return frames


def read_mesh(path: Path) -> trimesh.Trimesh:
    """Reads a mesh, and keeps its vertices in the file's order."""
    try:
        mesh = trimesh.load_mesh(path, process=False, maintain_order=True, skip_materials=True)
    except (ImportError, IndexError, KeyError, NotImplementedError, ValueError) as error:
        raise ValueError(f"trimesh cannot read {path}: {error}") from None
    if len(mesh.faces) == 0 or mesh.vertices.shape[1:] != (3,):
        raise ValueError(f"trimesh finds no triangles in three dimensions in {path}.")
    return mesh


def volumes(frames: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Returns the volume of each of the meshes `(frames, V, 3)`, after closing each hole by a fan from its centre."""
    edges = trimesh.geometry.faces_to_edges(faces)
    rim = edges[trimesh.grouping.group_rows(np.sort(edges, 1), require_count=1)]
    total = np.linalg.det(frames[:, faces]).sum(1)
    for hole in trimesh.graph.connected_components(rim) if len(rim) else ():
        start, end = frames[:, rim[np.isin(rim[:, 0], hole)]].transpose(2, 0, 1, 3)
        total += (np.cross(end, start).sum(1) * frames[:, hole].mean(1)).sum(1)
    return abs(total) / 6


def main(arguments: argparse.Namespace) -> None:
    paths = sorted(arguments.meshes, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))
    meshes = [read_mesh(path) for path in paths] or simulated()
    for path, mesh in zip(paths, meshes):
        if mesh.vertices.shape != meshes[0].vertices.shape or not np.array_equal(mesh.faces, meshes[0].faces):
            raise ValueError(f"{path} has other faces or vertices than {paths[0]}. All frames must correspond.")
    frames, faces = np.stack([mesh.vertices for mesh in meshes]), np.asarray(meshes[0].faces)
    print(f"{len(frames)} {'' if paths else 'simulated '}frames of {len(faces):,} faces.")

    space, phases = bt.DifferentialCoordinates(frames[0], faces), np.arange(len(frames)) / len(frames)
    fit = bt.fit(space, phases, space.encode(frames), (3,) * arguments.segments, closed=True, domain=(0, 1))
    fine = torch.arange(arguments.frames) / arguments.frames
    beat = space.decode(fit.spline(fine)).numpy()
    fitted = volumes(beat, faces) / 1000
    print(f"R² {fit.r2:.4f}. For meshes in mm, the volume runs from {fitted.max():.1f} to {fitted.min():.1f} ml.")
    folder = arguments.output / "heartbeat"
    folder.mkdir(exist_ok=True)
    for number, vertices in enumerate(beat):
        trimesh.Trimesh(vertices, faces, process=False).export(folder / f"fitted_{number:03}.obj")
    print(f"Wrote {len(beat)} meshes to {folder}.")

    figure = plt.figure(figsize=(12, 4), layout="constrained")
    bt.plot.meshes(fit.spline, count=4, ax=figure.add_subplot(1, 2, 1, projection="3d")).set_title("Four phases")
    ax = figure.add_subplot(1, 2, 2, xlabel="phase", ylabel="volume (ml)")
    ax.plot(phases, volumes(frames, faces) / 1000, "o", color="0.3", label="data")
    ax.plot(fine, fitted, label=f"closed spline of {arguments.segments} cubics")
    ax.legend()
    common.save(figure, arguments.output / "heartbeat.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument(
        "meshes", nargs="*", type=Path, help="one beat's frames, numbered in order (default: simulated)"
    )
    options.add_argument("--segments", type=int, default=4, help="cubics in the spline (default: 4)")
    options.add_argument("--frames", type=int, default=50, help="meshes to write (default: 50)")
    common.run(main, options)
