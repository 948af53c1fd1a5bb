"""Tables of landmarks, and TPS files."""

import pytest
import shared_data
from sample_files import TABLE, TPS, plain, read
from zoo import close

import bezier_torch as bt


def landmarks(tmp_path, text, **options):
    return read(tmp_path, bt.io.read_landmarks, text, **options)


@pytest.mark.parametrize("names", ["x1,y1,x2,y2", "X_0,Y_0,X_1,Y_1", "1.X,1.Y,2.X,2.Y", "x1 [mm],y1 [mm],x2,y2"])
def test_a_table(tmp_path, names):
    found = plain(landmarks(tmp_path, TABLE.replace("x1,y1,x2,y2", names)))
    assert found["table"] == {"rat": ["007", "007", "NA"], "age": [7, 14.5, 7]}
    assert found["landmarks"][:2] == [[[0.5, 1], [2, 3]], [[4, -5.25], [6, 7]]]


def test_missing_landmarks(tmp_path):
    with pytest.warns(UserWarning, match="2 missing landmarks, on line 2, 4"):
        found = landmarks(tmp_path, TABLE.replace("0.5", "NA").replace("10,11", ","))
    assert found.landmarks.isnan().sum(2).tolist() == [[2, 0], [0, 0], [0, 2]]


def test_tps(tmp_path):
    found = plain(landmarks(tmp_path, TPS))
    assert found["landmarks"] == [[[0.75, 1], [1.5, 2]], [[10, 12.5], [-2, 16]]]
    assert found["table"] == {"id": ["007", "x=1"], "image": ["a b.jpg", ""], "scale": [0.5, 2]}
    assert landmarks(tmp_path, "lm3 = 1\n1 2 3\nCOMMENT=seen\n\xa0\ntwice").landmarks.tolist() == [[[1, 2, 3]]]


@pytest.mark.parametrize("line", ["SCALE=", "SCALE=NA", "scale = NaN", "POINTS="])
@pytest.mark.filterwarnings("error")
def test_a_field_without_a_value_is_as_no_field(tmp_path, line):
    found = plain(landmarks(tmp_path, f"LM=2\n1 2\n3 4\n{line}\nID=a\n"))
    assert found == {"landmarks": [[[1, 2], [3, 4]]], "table": {"id": ["a"]}}


def test_an_empty_scale_among_others_stays_in_pixels(tmp_path):
    with pytest.warns(UserWarning, match="without SCALE= stay in pixels, on line 11"):
        found = landmarks(tmp_path, TPS.replace("SCALE=2", "SCALE="))
    assert found.landmarks.tolist() == [[[0.75, 1], [1.5, 2]], [[5, 6.25], [-1, 8]]]


@pytest.mark.parametrize(
    ("start", "end", "table"),
    [
        ("lm=3 skull7", "", {"id": ["skull7"]}),
        ("LM=3\t007 left", "ID=", {"id": ["007 left"]}),
        ("LM=3;1,5;;", "", {"id": ["1,5"]}),
        ("LM=3 skull7", "ID=12", {"id": ["12"], "name": ["skull7"]}),
    ],
)
def test_a_name_may_follow_the_count(tmp_path, start, end, table):
    found = plain(landmarks(tmp_path, f"{start}\n1.250 2\n3 4\n5 6\n{end}"))
    assert found == {"landmarks": [[[1.25, 2], [3, 4], [5, 6]]], "table": table}


def test_three_coordinates_need_no_lm3(tmp_path):
    found = landmarks(tmp_path, "LM=2\n1 2 3\n4 5 6\nSCALE=2\nLM3=2\n1 1 1\n2 2 2\nSCALE=1\n")
    assert found.landmarks.tolist() == [[[2, 4, 6], [8, 10, 12]], [[1, 1, 1], [2, 2, 2]]]


@pytest.mark.parametrize("errors", ["raise", "skip"])
@pytest.mark.parametrize("curve", ["CURVES=1\nPOINTS=2\n1 2\n3 4", "OUTLINES=1\nPOINTS=2\n1 2\n3 4"])
def test_curves_alone_are_named(tmp_path, curve, errors):
    with pytest.raises(ValueError, match="line 1: .*only curves"):
        landmarks(tmp_path, f"LM=0\n{curve}\nID=a\n", errors=errors)


def test_points_that_may_separate_thousands_are_named(tmp_path):
    with pytest.warns(UserWarning, match="'x1', the point in '1.250' .* thousands"):
        assert landmarks(tmp_path, "x1;y1\n1.250;2.100\n980;1.100\n").landmarks[0].tolist() == [[1.25, 2.1]]


@pytest.mark.parametrize(
    ("text", "message", "left"),
    [
        (TABLE.replace("-5.25", "?"), "line 3: '\\?'", 2),
        (TABLE.replace(",11", ',"1,100"'), "line 4: the comma", 2),
        (TABLE.replace(",11", ""), "line 4: the row has 5 values", 2),
        (TABLE.replace("NA", "#REF!"), "line 4: '#REF!'", 2),
        (TABLE.replace("NA", "Total"), "line 4: 'Total'", 2),
        (TPS.replace("3 4\n", ""), "line 1: the record announces 2 landmarks, but has 1", 1),
        (TPS.replace("3 4\n", "3 4\n3 4\n"), "line 4: '3 4' is one line too many", 1),
        (TPS.replace("3 4", "3 4 5"), "line 3: a landmark has 2 coordinates", 1),
        (TPS.replace("=0.5", "=0"), "line 10: the scale", 1),
        (TPS + "CURVES=1\nPOINTS=1\n1 1\nLM 2\n5 6\n", "line 19: 'LM 2'", 1),
        (TPS + "SCALE=3\n", "line 16: the record has a second SCALE=", 1),
        ("ID=a\n" + TPS, "line 1: this comes before any LM=", 2),
        (TPS + "LM=1\n1 2\n", "line 16: the record is 1×2", 2),
    ],
    ids=range(13),
)
def test_a_faulty_record_is_named_or_skipped(tmp_path, text, message, left):
    with pytest.raises(ValueError, match=message):
        landmarks(tmp_path, text)
    with pytest.warns(UserWarning, match="skipped 1 fault"):
        found = landmarks(tmp_path, text, errors="skip")
    assert {len(found), *map(len, found.table.values())} == {left}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("y2", "y3"), "line 1: the column y2 is missing"),
        (TABLE.replace("x2", "x1"), "line 1: the column x1 is repeated"),
        (TABLE.replace("age", "rat"), "two columns are named 'rat'"),
        ("x1\ty1\n1,200\t35\n", "line 2: the comma"),
        ("x1\ty1\n1.200\t35\n", "line 2: the point"),
        ("x1;y1\n1.200;35\n", "line 2: the point"),
    ],
    ids=range(6),
)
def test_an_unclear_table_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        landmarks(tmp_path, text)


def test_real_files():
    for name in ("rats", "apes", "dna"):
        close(
            bt.io.read_landmarks(shared_data.path(f"landmarks/{name}.csv")).landmarks,
            shared_data.landmarks(name)[1],
            1e-12,
        )
    with pytest.warns(UserWarning, match="15 missing landmarks"), pytest.warns(UserWarning, match="SCALE="):
        found = bt.io.read_landmarks(path := shared_data.path("landmarks/trilobites.tps"))
    assert (found.landmarks.shape, found.table["id"][0]) == ((37, 16, 2), "AMNH_28896")
    close(found.landmarks[0, 0] / 0.104165, path.read_text().splitlines()[1].split(), 1e-9)
