"""What the columns of a table become, in `read_table` and then in `linear_model`."""

import numpy as np
import pandas as pd
import pytest
import torch
from sample_files import plain, read

import bezier_torch as bt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(tmp_path, text):
    return read(tmp_path, bt.io.read_table, text)


def doses(tmp_path, cells, separator=","):
    """Returns the column that those cells become beside one of labels."""
    return table(tmp_path, "".join(f"{row}{separator}{cell}\n" for row, cell in zip("nabcdefgh", ["dose", *cells])))[
        "dose"
    ]


def model(covariates):
    return bt.linear_model(bt.Euclidean(), torch.randn(8, 2), covariates, permutations=9)


@pytest.mark.parametrize("separator", ",; \t")
def test_a_bare_na_among_quoted_labels_is_missing(tmp_path, separator):
    rows = ['"land","n"', '"DE",1', "NA,2", '"NA",3', *['"DE",4'] * 5]
    land = table(tmp_path, "\n".join(rows).replace(",", separator))["land"]
    assert land[:3].tolist() == ["DE", "", "NA"]
    with pytest.raises(ValueError, match="'land' has missing values, in row 1"):
        model({"land": land})


@pytest.mark.parametrize("cells", [["DE", "NA"], ['"Korea, South"', "NA"], ['"DE"', "FR", "NA"]])
def test_na_among_bare_labels_is_a_label(tmp_path, cells):
    assert doses(tmp_path, cells)[-1] == "NA"


@pytest.mark.parametrize("marker", [".", ".a", ".Z", "._", "<NA>"])
def test_the_missing_numbers_of_sas_and_stata(tmp_path, marker):
    found = doses(tmp_path, [1, marker, 2.5, 3, marker, 4, 5, 6])
    np.testing.assert_array_equal(found, [1, np.nan, 2.5, 3, np.nan, 4, 5, 6])


def test_exponents_are_numbers_where_one_cannot_be_a_label(tmp_path):
    assert doses(tmp_path, ["1E5", "2.5E4", "3E5"]).tolist() == [1e5, 2.5e4, 3e5]
    assert doses(tmp_path, ["1E5", "2E-4"]).tolist() == [1e5, 2e-4]


@pytest.mark.parametrize(
    "cells",
    [
        ["1E5", "2E4", "3E5"],
        ["61250.5 g", "60000 g"],
        ["5mg", "10mg"],
        ["12%", "7.5%"],
        ["$5", "$7"],
        ["<0.1", "<0.1", "0.4"],
        ["01.5", "12.5"],
        ["1", "?", "2", "3", "?", "4", "5", "6"],
        ["n.d.", "n.d.", "n.d.", "1.5", "2.5"],
    ],
)
def test_numbers_that_stay_text_are_named(tmp_path, cells):
    with pytest.warns(UserWarning, match="the column 'dose' stays text"):
        assert doses(tmp_path, cells).tolist() == cells


@pytest.mark.parametrize("cells", [["007", "12"], ["1a", "2b"], ["a", "b", "3"], ["1.2.3", "1.2.4"], ["2020-01-01"]])
def test_labels_stay_text_silently(tmp_path, cells):
    assert doses(tmp_path, cells).tolist() == cells


@pytest.mark.parametrize("form", ["2020-01-0{}", "2020-01-01T00:0{}:00Z", "0{}.01.2020", "{} Jan 2020"])
def test_dates_as_text_are_a_factor_with_a_warning(tmp_path, form):
    dates = [form.format(day) for day in (1, 2, 4, 8)] * 2
    for column in (doses(tmp_path, dates), dates, np.array(dates), pd.Series(dates)):
        with pytest.warns(UserWarning, match="'seen' holds dates as text"):
            assert model({"seen": column}).terms["seen"].df == 3
    assert model({"seen": pd.Categorical(dates)}).terms["seen"].df == 3


def test_converted_dates_are_a_trend(tmp_path):
    dates = doses(tmp_path, [f"2020-01-0{day}" for day in range(1, 9)])
    assert model({"seen": np.array(dates, "datetime64")}).terms["seen"].df == 1


@pytest.mark.parametrize(
    ("separator", "cells"),
    [
        (";", ["1.250", "980", "2.100"]),
        (";", ["1.250", "980.000", "2.100"]),
        (";", ["1,250", "980", "2,100"]),
        ("\t", ["1.250", "980", "2.100"]),
        (",", ["1.250", "980", "2.100"]),
    ],
)
def test_decimals_that_may_be_thousands_are_named(tmp_path, separator, cells):
    with pytest.warns(UserWarning, match=f"'dose', the .* in '{cells[0]}' .* may separate thousands"):
        assert doses(tmp_path, cells, separator).tolist() == [1.25, 980, 2.1]


@pytest.mark.parametrize(
    ("separator", "cells"), [(";", ["1.250", "980", "0.5"]), (";", ["1,250", "2,100"]), (",", ["1.250", "2.100"])]
)
def test_plain_decimals_raise_no_doubt(tmp_path, separator, cells):
    assert doses(tmp_path, cells, separator)[0] == 1.25


@pytest.mark.parametrize(
    ("text", "name", "values"),
    [
        ("dose\n0,5\n1,5\n", "dose", [0.5, 1.5]),
        ("dose\n0,5\n", "dose", [0.5]),
        ("# dose\n0,5\n1,5\n", "dose", [0.5, 1.5]),
        ("The second trial\ndose (mg)\n0,5\n2\n-1,5\n", "dose (mg)", [0.5, 2, -1.5]),
        ("dose (mg)\n0.5\n1.5\n", "dose (mg)", [0.5, 1.5]),
        ("dose\nmg\n0,5\n1,5\n", "dose", [0.5, 1.5]),
        ("sep=,\ndose\n0.5\n1.5\n", "dose", [0.5, 1.5]),
        ("dose\nNA\n0,5\n1,5\n", "dose", [np.nan, 0.5, 1.5]),
        ('dose\n0.5\n""\n1.5\n', "dose", [0.5, np.nan, 1.5]),
        ("dose\n\n0,5\n\n1,5\n\n", "dose", [0.5, 1.5]),
        ("seen\n2020-01-01 10:00\n2020-01-02 11:00\n", "seen", ["2020-01-01 10:00", "2020-01-02 11:00"]),
    ],
    ids=range(11),
)
def test_a_table_of_one_column(tmp_path, text, name, values):
    np.testing.assert_equal(plain(table(tmp_path, text)), {name: values})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mass\n61250.5 g\n60000.5 g\n", "'mass' stays text"),
        ("dose\n0,5\n\n1,5\n2,5\n", "empty lines were left out.* on line 3"),
        ("species\nHomo sapiens\nPan paniscus\n", "line 1 was taken for a title"),
    ],
)
def test_doubts_about_one_column_are_named(tmp_path, text, message):
    with pytest.warns(UserWarning, match=message):
        table(tmp_path, text)


@pytest.mark.parametrize("text", ["a,b\n0,500\n1,300", "a b\n0 500\n1 300", "Trial\n# a,b\n0,500\n1,300"])
def test_two_columns_of_whole_numbers_stay_two(tmp_path, text):
    assert plain(table(tmp_path, text)) == {"a": [0, 1], "b": [500, 300]}


def test_a_first_row_that_may_have_become_the_header_is_named(tmp_path):
    with pytest.warns(UserWarning, match="line 2 was taken for the header.* comment on line 1"):
        table(tmp_path, "# id,age\na,1\nb,2\n")


def test_the_numbered_header_of_pandas(tmp_path):
    assert plain(table(tmp_path, pd.DataFrame([[1.5, 2]]).to_csv())) == {"column 1": [0], "0": [1.5], "1": [2]}


def test_points_beside_semicolons_are_decimals_unless_something_suggests_thousands(tmp_path):
    assert doses(tmp_path, ["1.253", "2.101", "3.410"], ";").tolist() == [1.253, 2.101, 3.41]
    for cells in (["1.253", "980", "2.101"], ["1.250", "12.000"]):
        with pytest.warns(UserWarning, match="may separate thousands"):
            doses(tmp_path, cells, ";")


@pytest.mark.parametrize("labels", [["Smith, J", "Doe, A"], ["a;b", "c;d"], ["12, Main St", "14, High St"]])
def test_one_column_of_labels_with_separators_needs_quotes(tmp_path, labels):
    with pytest.warns(UserWarning, match="line 1 was taken for a title.*in quotes"):
        table(tmp_path, "\n".join(["name", *labels]))
    assert table(tmp_path, "\n".join(["name", *(f'"{label}"' for label in labels)]))["name"].tolist() == labels
