"""HURDAT2 files and the embedded storms."""

import math
import random
import re

import pytest
import shared_data
import torch
from zoo import close

import bezier_torch as bt

RADII = "    0," * 12
CLEAN = f"""AL012030,              FIRST,      2,
20300801, 0000,  , TS, 15.5N,  82.0W,  35, 1007,{RADII} -999
20300801, 0630, L, HU,  6.0S, 179.5E, -99, -999,{RADII}   20
EP022030,             SECOND,      1,
20301231, 1800,  , TD, 10.1N, 106.4W,  25, 1007,{RADII}
"""


def read(tmp_path, content):
    path = tmp_path / "storms.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bt.io.read_hurdat2(path)


def spreadsheet(separator):
    rows = [[re.sub(r"^0+(?=\d)", "", field.strip()) for field in line.split(",")] for line in CLEAN.splitlines()]
    return "\r\n".join(separator.join(row + [""] * (22 - len(row))) for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n  \n")),
        "Best tracks, 2030\n" + CLEAN,
        CLEAN.lower(),
        *map(spreadsheet, ",;\t"),
        spreadsheet(";").replace(".", ","),
    ],
    ids=range(14),
)
def test_all_forms_read_alike(tmp_path, content):
    tracks = read(tmp_path, content)
    assert (tracks.ids, [name.upper() for name in tracks.names]) == (["AL012030", "EP022030"], ["FIRST", "SECOND"])
    assert tracks.groups.tolist() == [0, 0, 1]
    assert tracks.t.tolist() == [531048, 531054.5, 534714]
    assert tracks.wind.nan_to_num(-1).tolist() == [35, -1, 25]
    close(torch.stack(bt.io.to_latlon(tracks.points)), [[15.5, -6, 10.1], [-82, 179.5, -106.4]], 1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN[:-30], "line 5: .*cut off"),
        (CLEAN.replace("20301231", "#REF!"), "line 5: the date is '#REF!'"),
        (CLEAN[: CLEAN.index("20301231")], "line 4: .*truncated"),
        (CLEAN.replace("  2,", "  3,"), "line 4: .*announces 3 fixes but has 2"),
        (CLEAN.replace("  2,", "  1,"), "line 3: .*header"),
        (CLEAN.replace("15.5N", "95.5N"), "line 2: the latitude"),
        (CLEAN.replace("82.0W", "82.0"), "line 2: the longitude"),
        (CLEAN.replace("20301231", "20301331"), "line 5: .*not a date"),
        (CLEAN[CLEAN.index("\n") + 1 :], "line 1: .*before any header"),
        ("", "line 1"),
    ],
    ids=range(10),
)
def test_faults_are_named_by_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("old", "new", "lines", "groups"),
    [
        ("15.5N,  82.0W", "15.5N   82.0W", "2", [0, 1]),
        ("82.0W", "38.83", "2", [0, 1]),
        ("10.1N", "10.1", "5", [0, 0]),
        ("      2,", "    two,", "1, 2, 3", [0]),
        ("      2,", "      3,", "1", [0, 0, 1]),
    ],
)
def test_one_typo_need_not_stop_the_rest(tmp_path, old, new, lines, groups):
    with pytest.raises(ValueError, match="line"):
        read(tmp_path, CLEAN.replace(old, new))
    with pytest.warns(UserWarning, match=f"on line {lines}\\.") as caught:
        tracks = bt.io.read_hurdat2(tmp_path / "storms.txt", errors="skip")
    assert (tracks.groups.tolist(), len(tracks), len(caught)) == (groups, max(groups) + 1, 1)


def test_random_damage_gives_tracks_or_a_line_number(tmp_path):
    rng = random.Random(0)
    for _ in range(2000):
        content, place = CLEAN.encode(), rng.randrange(len(CLEAN))
        noise = rng.choice([rng.randbytes(2), b",", b'"', b"\n", b"9" * 30, b"", b"-"])
        try:
            tracks = read(tmp_path, content[:place] + noise + content[place + rng.randrange(4) :])
        except ValueError as error:
            assert re.search(r"line \d", str(error))
        else:
            close(tracks.points.norm(dim=1), [1, 1, 1], 1e-12)


def test_the_pacific_file():
    tracks = bt.io.read_hurdat2(shared_data.path("hurricanes/hurdat2-pacific-2014-2015.txt"))
    assert (len(tracks), len(tracks.t), tracks.names[0]) == (45, 1557, "AMANDA")
    assert bt.fit(bt.Sphere(), tracks.t, tracks.points, 3, groups=tracks.groups).r2.min() > 0.9


def test_the_embedded_storms():
    tracks = bt.datasets.hurricanes()
    assert (len(tracks), len(tracks.t), tracks.points.dtype) == (220, 6487, torch.float64)
    assert torch.equal(tracks.groups.unique_consecutive(), torch.arange(220))
    assert tracks.wind.nan_to_num(0).max() == 160  # Dorian, in 2019
    assert math.floor(1970 + tracks.t.min() / 8766) == 2010
