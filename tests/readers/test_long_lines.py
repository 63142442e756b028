import numpy as np
import pytest

from blockquad.errors import InputError
from blockquad.networks.readers.edges import read_graph
from blockquad.readers import limits
from blockquad.readers.matrices.read import read_matrix
from saved_files import written

BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(autouse=True)
def short_records(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RECORD_BYTES", 1 << 12)


@pytest.mark.parametrize(
    "read, before, repeated, line",
    [
        (read_graph, "", "1 2 ", 1),
        (read_graph, "", "x", 1),
        (read_graph, "1,2\n" * 300, " ", 301),
        (read_graph, "a b {}\n" * 300, "a b {} ", 301),
        (read_matrix, "", "x", 1),
        (read_matrix, BANNER, "1 ", 2),
        (read_matrix, BANNER + "2 2 9\n", "1 1 1 ", 3),
        (read_matrix, "1 1 1\n" * 300, "1 1 1 ", 301),
    ],
    ids=range(8),
)
def test_a_record_that_is_too_long_is_refused(tmp_path, read, before, repeated, line):
    with pytest.raises(InputError, match=f"line {line}: is over .* line ends"):
        read(written(tmp_path, before + repeated * 5000 + "1\n"))


@pytest.mark.parametrize("separator, form", [(" ", "{}"), (",", "{}"), (" ; ", "{}"), ("\t", "{}"), (",", '"{}"')])
@pytest.mark.parametrize("height", [1, 3])
def test_a_long_row_of_numbers_is_read_in_parts(tmp_path, separator, form, height):
    values = np.random.default_rng(0).normal(size=(height, 1000))
    content = "\n".join(separator.join(map(form.format, row.tolist())) for row in values)
    assert np.array_equal(read_matrix(written(tmp_path, content)).matrix.toarray(), values if height > 1 else values.T)


def test_long_comments_and_runs_of_blanks_are_no_fault(tmp_path):
    graph = read_graph(written(tmp_path, "# " + "x" * 9000 + "\na," + " " * 99 + "b" + " " * 99 + "\nb,c\n"))
    assert graph.labels == ("a", "b", "c")
