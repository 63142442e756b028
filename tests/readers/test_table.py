import csv
import io

import pytest
from hypothesis import given, settings, strategies as st

from blockquad.errors import InputError
from blockquad.readers.decimals import NumberReader
from blockquad.readers.table import split_rows


def split(text, separator):
    blocks = split_rows("f", text.encode().splitlines(keepends=True), separator=separator)
    return [(rows.lines[at], rows.row(at)) for rows in blocks for at in range(len(rows.lines))]


def column(fields):
    return next(split_rows("f", ["\n".join(fields).encode()])).column(0)


def numbers(fields):
    reader = NumberReader()
    values = reader.read(column(fields))
    reader.finish()
    return values.tolist()


@settings(max_examples=150)
@given(
    st.lists(st.lists(st.text('ab1é ,;"\n', max_size=4), max_size=4), max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_rows_are_those_that_the_csv_module_wrote(table, separator, quoting):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(table)
    expected = ["\0".join(field.strip() for field in row).rstrip("\0").split("\0") for row in table]
    assert [row for _, row in split(buffer.getvalue(), separator)] == [row for row in expected if row != [""]]


def test_lines_are_counted_through_comments_and_quotes():
    assert split('# "c\n\n a\tb  # why\n"c d" e\n%\n', None) == [(3, ["a", "b"]), (4, ["c d", "e"])]
    assert split('"a\nb" , c\n,,\nd,e', ",") == [(1, ["a\nb", "c"]), (4, ["d", "e"])]
    with pytest.raises(InputError, match="line 2: a quoted field"):
        split('a,b\n"c,d\ne,f\n', ",")


@given(st.lists(st.integers(0, 10**18 - 1), min_size=1))
def test_integers_are_exact(values):
    assert column(list(map(str, values))).integers().tolist() == values


@pytest.mark.parametrize("field", ["007", "-1", "1.0", "1:", "/1", "a23456789", "é", "1" * 19])
def test_only_plain_integers_count_as_integers(field):
    assert column(["1", field]).integers() is None


@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from(["{!r}", "{:.16E}", "{:+.40e}"]))
def test_floats_come_back_to_the_last_bit(values, form):
    assert numbers([form.format(value) for value in values]) == values


def test_fortran_and_spreadsheet_numbers():
    assert numbers(["1.5D+02", "2d-1", "0.5-100", "−3", ".5", "+4."]) == [150, 0.2, 0.5e-100, -3, 0.5, 4]
    assert numbers(["1,5", "1,234", "2,5E1"]) == [1.5, 1.234, 25]


@pytest.mark.parametrize(
    "fields, cause",
    [
        (["1", "1,234"], "line 2: '1,234' is ambiguous"),
        (["1.5", "1,5"], "line 2: '1,5' is ambiguous"),
        (["1,234.5"], "between thousands"),
        (["1", "1_0"], "line 2: '1_0' is not a number"),
        (["1.5.2"], "not a number"),
        (["1e"], "not a number"),
        (["0x10"], "not a number"),
    ],
)
def test_doubtful_numbers_are_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        numbers(fields)
