"""What all readers share."""

import gzip
import random
import re

import pytest
from sample_files import FILES, SAVED, TABLE, plain, read

import bezier_torch as bt

formats = pytest.mark.parametrize(("reader", "text"), FILES.values(), ids=FILES)


@formats
@pytest.mark.parametrize("way", SAVED)
@pytest.mark.filterwarnings("error")
def test_files_read_alike_however_they_are_saved(tmp_path, reader, text, way):
    assert plain(read(tmp_path, reader, SAVED[way](text))) == plain(read(tmp_path, reader, text))


@formats
@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_random_damage_gives_a_result_or_a_line(tmp_path, reader, text):
    rng, results = random.Random(0), 0
    noises = [
        b",",
        b";",
        b'"',
        b"\n",
        b"\t",
        b" ",
        b"",
        b"-",
        b"#",
        b"{",
        b"}",
        b"=",
        b"\0",
        b"9" * 400,
        b"e308",
        b"nan",
    ]
    for _ in range(600):
        content = text.encode()
        for _ in range(rng.randint(1, 3)):
            place, other = rng.randrange(len(content) + 1), rng.randrange(len(text))
            noise = rng.choice([rng.randbytes(2), text[other : other + 30].encode(), *noises])
            content = content[:place] + noise + content[place + rng.choice([0, 1, 3, 40]) :]
        try:
            results += read(tmp_path, reader, content, errors=rng.choice(["raise", "skip"])) is not None
        except ValueError as error:
            assert re.search(r"file.txt, line \d+: ", str(error)), content
    assert 30 < results < 570


@formats
def test_what_is_no_such_text_is_named(tmp_path, reader, text):
    with pytest.raises(ValueError, match="gzipped"):
        read(tmp_path, reader, gzip.compress(text.encode()))
    with pytest.raises(ValueError, match="line 1"):
        read(tmp_path, reader, "")
    with pytest.raises(ValueError, match="'raise' or 'skip'"):
        read(tmp_path, reader, text, errors="ignore")


def test_text_stays_text(tmp_path):
    text = 'id,note,plate,part,n,size\n007,"a, ""b""\nc",1E5,1.1,1,2.5\n#12,NA,2E3,1.10,2,NA\n'
    with pytest.warns(UserWarning, match="'plate' stays text"), pytest.warns(UserWarning, match="'part' stays text"):
        columns = plain(read(tmp_path, bt.io.read_table, text))
    assert str(columns.pop("size")) == "[2.5, nan]"
    labels = {"id": ["007", "#12"], "note": ['a, "b"\nc', "NA"], "plate": ["1E5", "2E3"], "part": ["1.1", "1.10"]}
    assert columns == {**labels, "n": [1, 2]}


def test_a_legacy_code_page_is_guessed_aloud(tmp_path):
    with pytest.warns(UserWarning, match="cp1252"):
        assert read(tmp_path, bt.io.read_table, TABLE.replace("NA", "Zoë").encode("cp1252"))["rat"][2] == "Zoë"
    assert (
        read(tmp_path, bt.io.read_table, TABLE.replace("NA", "Зоя").encode("cp1251"), encoding="cp1251")["rat"][2]
        == "Зоя"
    )


def test_a_row_of_units_a_repeated_header_and_a_stray_word(tmp_path):
    header, rows = TABLE.split("\n", 1)
    assert len(read(tmp_path, bt.io.read_table, f"{header}\n-,days,mm,mm,mm,mm\n{rows}{TABLE}")["age"]) == 6
    with pytest.warns(UserWarning, match="'age' stays text, because 'old'"):
        read(tmp_path, bt.io.read_table, TABLE + rows.replace("14.5", "old"))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("sex,size\nm,s\nf,m", {"sex": ["m", "f"], "size": ["s", "m"]}),
        ("# made by me, on Monday\nid,age\n1,3\n2,4", {"id": [1, 2], "age": [3, 4]}),
        ("Rat growth data set\nid age\n1 3\n2 4", {"id": [1, 2], "age": [3, 4]}),
        ("# id age\n1 3\n2 4", {"id": [1, 2], "age": [3, 4]}),
        ("id age\n#1 3\n#note, see below\nb 4", {"id": ["#1", "b"], "age": [3, 4]}),
        ('"age" "mass"\n"a" 3 +1.5\n"b" 4 1e5', {"column 1": ["a", "b"], "age": [3, 4], "mass": [1.5, 1e5]}),
        ("land,2019,2020\nx,1,1700000000000000001", {"land": ["x"], "2019": [1], "2020": [1700000000000000001]}),
    ],
    ids=range(7),
)
@pytest.mark.filterwarnings("error")
def test_headers_and_first_rows_are_told_apart(tmp_path, text, columns):
    assert plain(read(tmp_path, bt.io.read_table, text)) == columns


def test_no_row_goes_unremarked(tmp_path):
    assert len(read(tmp_path, bt.io.read_table, "sex,age\nm,\nf,3\nm,4")["sex"]) == 3
    with pytest.warns(UserWarning, match="comments that look like rows were left out, on line 2"):
        read(tmp_path, bt.io.read_table, "id,age\n# 1,3\n2,4")
    with pytest.warns(UserWarning, match="skipped 3 faults, on line 5, 6, 7"):
        read(tmp_path, bt.io.read_table, "id,age\na,1\nb,2\nc,3\nd,4,5\nMean,2\nSD,1", errors="skip")
    with pytest.raises(ValueError, match="line 2: this may be the header"):
        read(tmp_path, bt.io.read_table, "Rats, second batch\nid,age\n1,3\n2,4")
