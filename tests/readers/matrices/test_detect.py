import numpy as np
import pytest

from blockquad.errors import InputError
from blockquad.readers.matrices.detect import file_kind, split_spec
from saved_files import every_saving, written

KINDS = [
    ("problem", '# A problem\n[operator]\nkind = "graph"\n'),
    ("problem", 'operator.kind = "matrix"\nport = [{row = 0}]\n'),
    ("problem", "[operator\nkind = matrix\nfile = a.mtx\n[[port]]\n"),
    ("matrix", "%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 2\n"),
    ("matrix", "%MatrixMarket matrix coordinate\n2 2 1\n1 2\n"),
    ("graph", "# Converted from Matrix Market\n# n = 3\n1 2\n"),
    ("matrix", "title\n 4 1 1 2\nRSA" + " " * 11 + f"{48:14}{48:14}{224:14}\n(16I5) (16I5) (4E20.12)\n"),
    ("matrix", "1 1 2.0\n2 1 -1.0\n2 2 2.0\n3 3 1.0\n"),
    ("matrix", "1,1, 1,1, 2.0\n2,1, 1,1, 1.0\n2,1, 2,1, 2.0\n"),
    ("matrix", "2,-1\n-1,2\n"),
    ("graph", "1 2 -1\n1 3 1\n2 2 1\n3 4 -1\n4 5 1\n"),
    ("graph", "1 1 2.0\n2 1 1.0\n2 2 2.0\n3 3 1.0\n"),
    ("graph", "0 1 1 0\n1 0 0 1\n1 0 0 1\n0 1 1 0\n"),
    ("graph", "% sym unweighted\n1 2\n"),
    ("graph", "year = 2024\nsource,target\n=Ann,[Bob]\n[Bob],Cy\n"),
]


@every_saving
def test_the_kind_comes_from_the_content(tmp_path, save):
    for kind, content in KINDS:
        assert file_kind(written(tmp_path, save(content), "misleading.mat")) == kind, content


def test_a_name_follows_the_last_colon_unless_a_file_is_called_so(tmp_path):
    np.savez(tmp_path / "a.npz", K=np.eye(2))
    assert split_spec(f"{tmp_path}/a.npz:Problem.K") == (f"{tmp_path}/a.npz", "Problem.K")
    assert file_kind(f"{tmp_path}/a.npz:K") == "matrix"
    assert file_kind(written(tmp_path, "1 2\n", "run 12:30")) == "graph"
    with pytest.raises(InputError, match="leave out ':K'"):
        file_kind(written(tmp_path, "1 2\n") + ":K")


@pytest.mark.parametrize(
    "content, cause",
    [
        ("\n", "is empty"),
        ("<!DOCTYPE html>\n<html>", "web page"),
        ("# Created by Octave 8.1\n# name: A\n", "save -v7"),
        ("*Vertices 3\n1 a\n", "Pajek"),
        ("graph [\n node [\n", "GML"),
        ("** ELEMENT NUMBER 1\n*USER ELEMENT, NODES=2, LINEAR\n", "element matrices"),
        ("** Loads\n*CLOAD, REAL\n4, 1, 2.0\n", "loads, by node"),
        ("*MATRIX INPUT, NAME=K, SCALE FACTOR=2\n1,1, 1,1, 2.0\n", "scale factor"),
        (b"\x89HDF\r\n\x1a\n", "blockquad eval"),
    ],
)
def test_a_format_that_we_do_not_read_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        file_kind(written(tmp_path, content))
