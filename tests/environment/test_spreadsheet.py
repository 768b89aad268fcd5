import csv
import io

import numpy as np
import pytest

from cbm_gym.files.spreadsheet import csv_text


def read(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@pytest.mark.parametrize(
    "name", ["=1+1", "+a", "-a", "@a", "\t=a", "\r=a", "007", "1e5", "1-2", "MARCH1", "true", "'a"]
)
def test_names_that_a_spreadsheet_would_change_are_marked_as_text(name):
    assert read(csv_text([name], [[name]])) == [[f"'{name}"]] * 2


def test_numbers_and_plain_names_are_left_alone():
    row = ["grid8", 'a,"b"\nç', -0.1, np.float64(1 / 3), 7, None, float("nan")]
    assert read(csv_text("abcdefg", [row]))[1] == [
        *row[:2],
        *("-0.1", "0.3333333333333333", "7", "", ""),
    ]
