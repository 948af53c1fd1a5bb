"""Landmark tables, TUM poses, BVH motions and meshes, as people save them. A fault is reported with its line."""

import csv
import io
import re
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import trimesh
from scipy.spatial.transform import Rotation

Row = tuple[int, list[str]]  # a line's number, and its cells
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,2})?", re.IGNORECASE)
AGE = re.compile(r"(\b|_)(age|t|time|day|week|month|year|frame|visit)s?(\b|_)")
NOT_A_LABEL = re.compile(r"#[a-z/0]+[!?]|#n/a|(grand )?total:?|sum|mean|average", re.IGNORECASE)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def lines_of(path: Path) -> list[str]:
    """Only numbers and labels are read, so a legacy code page does no harm as Latin-1."""
    raw = path.read_bytes()
    if b"\0" in raw[:200]:
        text = raw.decode("utf-16-be" if raw[:1] in b"\0\xfe" else "utf-16-le", errors="replace")
    else:
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
    return (
        io.StringIO(text.lstrip("\ufeff").replace("\u2212", "-").replace("\r\r\n", "\n"), newline=None)
        .read()
        .split("\n")
    )


def rows_of(path: Path) -> list[Row]:
    """Without comments, empty rows and trailing empty cells. The separator is found from the middle line."""
    lines = [(number, line) for number, line in enumerate(lines_of(path), 1) if re.match(r'(?![\s"]*#\s)\W*\w', line)]
    sample = lines[len(lines) // 2][1].strip() if lines else ""
    is_spaced = re.search(r"\d\s+[-+.\d]", sample)
    separator = next((each for each in ";|\t" if sample.count(each) > 1), " " if is_spaced else ",")
    rows = []
    for number, line in lines:
        cells = (
            line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        )
        cells = [cell.strip().strip('"') for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def numbers_of(path: Path, rows: list[Row], width: int) -> np.ndarray:
    if not rows:
        raise ValueError(f"{path} has no rows of numbers.")
    for number, cells in rows:
        if len(cells) != width:
            raise ValueError(f"{path}, line {number}: there are {len(cells)} values, but {width} are needed.")
        if (bad := next((cell for cell in cells if not NUMBER.fullmatch(cell)), None)) is not None:
            raise ValueError(f"{path}, line {number}: {bad!r} is not a plain number.")
    commas, points = ([(number, cell) for number, cells in rows for cell in cells if mark in cell] for mark in ",.")
    if commas and (points or all(GROUPED.fullmatch(cell) for _, cell in commas)):
        raise ValueError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or thousands. "
            "Save the file with decimal points and no thousands separators."
        )
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])


def read_landmarks(path: Path, has_age: bool = False) -> tuple[pd.DataFrame, np.ndarray]:
    """The other columns as text, and the columns x1, y1[, z1], x2, ... With `has_age`, one becomes numbers in `age`."""
    rows = rows_of(path)
    start = next((place for place, (_, cells) in enumerate(rows) if "x1" in map(str.lower, cells)), None)
    if start is None:
        raise ValueError(f"{path}, line 1: no header with the columns x1, y1, x2, ... follows.")
    (line, header), rows = rows[start], rows[start + 1 :]
    header = [name.lower() for name in header]
    coordinates = [name for name in header if re.fullmatch(r"[xyz]\d+", name)]
    axes = "xyz" if "z1" in header else "xy"
    wanted = [f"{axis}{i + 1}" for i in range(-(-len(coordinates) // len(axes))) for axis in axes]
    if odd := set(wanted) ^ set(coordinates) or {name for name in header if name and header.count(name) > 1}:
        raise ValueError(f"{path}, line {line}: the column {min(odd)} is missing, repeated or out of sequence.")
    others = [name for name in header if name and name not in wanted]
    ages = ["age"] if "age" in others else [name for name in others if AGE.search(name)]
    if has_age and len(ages) != 1:
        raise ValueError(f"{path}, line {line}: it is not clear which of {others} is the age. Name that column 'age'.")
    for number, cells in rows:
        if len(cells) > len(header):
            raise ValueError(f"{path}, line {number}: there are {len(cells)} values, but {len(header)} columns.")
        if empty := [name for name, cell in zip_longest(header, cells) if name in (*wanted, *ages) and not cell]:
            raise ValueError(f"{path}, line {number}: {empty[0]} is empty.")
        if bad := [cell for cell in cells if NOT_A_LABEL.fullmatch(cell)]:
            raise ValueError(f"{path}, line {number}: {bad[0]!r} marks a spreadsheet's error or summary, not a sample.")

    def columns(names: list[str]) -> list[Row]:
        places = [header.index(name) for name in names]
        return [(number, [cells[place] if place < len(cells) else "" for place in places]) for number, cells in rows]

    table = pd.DataFrame([cells for _, cells in columns(others)], columns=others)
    if has_age:
        table = table.drop(columns=ages).assign(age=numbers_of(path, columns(ages), 1)[:, 0])
    return table, numbers_of(path, columns(wanted), len(wanted)).reshape(len(rows), -1, len(axes))


def read_poses(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Times and (N, 4, 4) poses, from rows of time, position and quaternion (xyzw)."""
    rows = rows_of(path)
    while rows and sum(bool(NUMBER.fullmatch(cell)) for cell in rows[0][1]) < 4:  # a title or a header
        rows.pop(0)
    for number, cells in rows:
        if re.fullmatch(r"\d[.,]\d{1,8}E\+\d+", cells[0], re.IGNORECASE):
            raise ValueError(f"{path}, line {number}: the time {cells[0]} has been rounded, as by a spreadsheet.")
    values = numbers_of(path, rows, 8)
    if len(bad := np.flatnonzero(abs(np.linalg.norm(values[:, 4:], axis=1) - 1) > 0.01)):
        raise ValueError(f"{path}, line {rows[bad[0]][0]}: the last four values are not a unit quaternion.")
    poses = np.tile(np.eye(4), (len(values), 1, 1))
    poses[:, :3] = np.dstack([Rotation.from_quat(values[:, 4:]).as_matrix(), values[:, 1:4]])
    return values[:, 0], poses


def read_inertial(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, poses with xyzw, and angular velocities, from the columns of these names."""
    names = ["t", "x", "y", "z", "qx", "qy", "qz", "qw", "gyro_x", "gyro_y", "gyro_z"]
    values = pd.read_csv(path, usecols=names)[names].to_numpy(float, copy=True)
    return values[:, 0], values[:, 1:8], values[:, 8:]


class Motion(NamedTuple):
    names: list[str]
    parents: list[int]  # -1 for the root
    offsets: np.ndarray  # (joints, 3), from the parent
    quaternions: np.ndarray  # (frames, joints, 4), xyzw
    frame_time: float


def read_bvh(path: Path) -> Motion:
    rows = [(number, line.split()) for number, line in enumerate(lines_of(path), 1) if line.strip()]
    names, parents, offsets, channels, open_joints, settings = [], [], [], [], [-1], {}
    while rows and "frame" not in settings:
        number, (word, *rest) = rows.pop(0)
        word = word.lower().rstrip(":")
        if word in ("root", "joint", "end"):
            parents.append(open_joints[-1])
            open_joints.append(len(names))
            names.append(" ".join(rest).rstrip(" {"))
            offsets.append(np.zeros(3))
            channels.append([])
        elif word == "offset" and names:
            offsets[-1] = numbers_of(path, [(number, rest)], 3)[0]
        elif word == "channels" and names:
            channels[-1] = [name.lower() for name in rest[1:]]
            if rest[:1] != [str(len(rest) - 1)] or not all(
                re.fullmatch("[xyz](posi|rota)tion", c) for c in channels[-1]
            ):
                raise ValueError(f"{path}, line {number}: CHANNELS needs a count and as many names, such as Xrotation.")
        elif word == "}" and len(open_joints) > 1:
            open_joints.pop()
        elif word in ("frames", "frame") and names:
            settings[word] = numbers_of(path, [(number, rest[-1:])], 1)[0, 0]
        elif names and word not in ("{", "motion") and not word.startswith("#"):
            raise ValueError(f"{path}, line {number}: {word!r} is not a part of a BVH hierarchy.")
    if len(settings) < 2 or len(open_joints) > 1 or settings["frame"] <= 0:
        raise ValueError(f"{path} lacks a complete hierarchy, 'Frames:' or a positive 'Frame Time:'.")
    rows = [row for row in rows if not row[1][0].startswith("#")]
    values = numbers_of(path, rows, sum(map(len, channels)))
    if len(values) != settings["frames"]:
        raise ValueError(
            f"{path}, line {rows[-1][0]}: the file has {len(values)} frames, but announces {settings['frames']:g}."
        )

    turns, columns = [Rotation.identity(len(values))] * len(names), iter(values.T)
    for joint, own in enumerate(channels):
        for channel, column in zip(own, columns):
            if channel.endswith("rotation"):
                turns[joint] = turns[joint] * Rotation.from_euler(channel[0], column[:, None], degrees=True)
    return Motion(names, parents, np.array(offsets), np.stack([turn.as_quat() for turn in turns], 1), settings["frame"])


def read_mesh(path: Path) -> trimesh.Trimesh:
    """With its vertices in the file's order."""
    if path.suffix.lower() != ".obj":
        mesh = trimesh.load_mesh(path, process=False)
    else:  # Trimesh splits vertices by texture, and silently skips lines that it cannot read.
        rows = [(number, line.split("#")[0].lower().split()) for number, line in enumerate(lines_of(path), 1)]
        vertices = numbers_of(path, [(number, cells[1:4]) for number, cells in rows if cells[:1] == ["v"]], 3)
        corners = [(number, [cell.split("/")[0] for cell in cells[1:]]) for number, cells in rows if cells[:1] == ["f"]]
        faces = numbers_of(path, corners, 3).astype(int)
        mesh = trimesh.Trimesh(vertices, np.where(faces < 0, faces + len(vertices), faces - 1), process=False)
    if len(mesh.faces) == 0:
        raise ValueError(f"{path} holds no triangles.")
    return mesh
