"""Matrices as bare text: triplets, dense tables, vectors and Abaqus's exports."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

import launch
from blockquad.errors import InputError
from blockquad.readers import limits, text
from blockquad.readers.matrices.read import load_operator_matrix, read_matrix, read_ports
from saved_files import every_saving, mangled, read_or_refuse, written

K = np.array([[4, -1.5, 0, 0], [-1.5, 5, 0, -2], [0, 0, 6, 0.25], [0, -2, 0.25, 7]])
UNKNOWNS = ["3,1", "3,2", "70,11", "-1,1"]


def triplets(matrix, form="{} {} {}", base=1):
    return "".join(form.format(i + base, j + base, matrix[i, j]) + "\n" for i, j in np.argwhere(matrix))


def table(matrix, separator=",", names=None):
    rows = [[f"{value:.17g}" for value in row] for row in matrix]
    return "".join(separator.join([names[at], *row] if names else row) + "\n" for at, row in enumerate(rows))


def abaqus(matrix, unknowns=UNKNOWNS):
    return "".join(f"{unknowns[i]}, {unknowns[j]}, {matrix[i, j]: .15e}\n" for i, j in np.argwhere(matrix))


LOWER = triplets(np.tril(K))
FORMS = {
    "both triangles": triplets(K),
    "lower triangle": LOWER,
    "upper triangle from 0": triplets(np.triu(K), base=0),
    "COORDINATE": triplets(K, "{} {} {: .15e}"),
    "spconvert": LOWER + "4 4 0\n",
    "save -ascii": triplets(K, "   {:.7e}   {:.7e}   {:.7e}"),
    "size line": "4 4 7\n" + LOWER,
    "size line from 0": "4 4 7\n" + triplets(np.tril(K), base=0),
    "rows and columns": "4 4\n" + LOWER,
    "order and entries": "4 7\n" + LOWER,
    "order": "4\n" + LOWER,
    "from the last entry back": "".join(triplets(K).splitlines(True)[::-1]),
    "repeats": LOWER.replace("2 2 5.0", "2 2 1\n2 2 4"),
    "title and headings": "Stiffness matrix\ni j value\n" + LOWER,
    "headings in another order": "value,col,row\n" + triplets(K, "{2},{1},{0}"),
    "triplets of pandas": ",row,col,data\n"
    + "".join(f"{n},{row}\n" for n, row in enumerate(LOWER.replace(" ", ",").split())),
    "decimal commas": LOWER.replace(".", ","),
    "semicolons": LOWER.replace(" ", ";").replace(".", ","),
    "MATRIX INPUT": abaqus(np.tril(K)),
    "MATRIX INPUT in full": "** K\n*MATRIX INPUT, NAME=K\n" + abaqus(K),
    "MATRIX INPUT with internal nodes first": abaqus(np.tril(K[::-1, ::-1]), UNKNOWNS[::-1]),
    "savetxt": "# K\n" + table(K, " "),
    "writematrix": table(K),
    "tabs": table(K, "\t"),
    "table with its size": "4 4\n" + table(K, " "),
    "table with a margin": table(K, names=[""] * 4),
    "pandas": ",0,1,2,3\n" + table(K, names="0123"),
    "pandas with blanks": " 0 1 2 3\n" + table(K, " ", "0123"),
    "pandas without an index": "0,1,2,3\n" + table(K),
    "pandas with names": "dof,a,b,c,d\n" + table(K, names="abcd"),
    "pandas with numbers as names": "node,5,6,8,9\n" + table(K, names="5689"),
    "columns in another order": ",d,c,b,a\n" + table(K[:, ::-1], names="abcd"),
    "R": '"V1" "V2" "V3" "V4"\n' + table(K, " ", ['"1"', '"2"', '"3"', '"4"']),
}


def read(folder, content):
    return read_matrix(written(folder, content))


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_matrix_and_says_what_it_was(tmp_path, content):
    file = read(tmp_path, content)
    assert np.array_equal(file.matrix.toarray(), K) and file.matrix.has_canonical_format
    assert any(note.startswith("read ") for note in file.notes)


@every_saving
def test_any_saving_gives_the_same_matrix(tmp_path, save):
    for form in ("size line", "MATRIX INPUT", "pandas"):
        assert np.array_equal(read(tmp_path, save(FORMS[form])).matrix.toarray(), K)


@pytest.mark.parametrize(
    "content",
    ["1.5\n0\n-2\n", "1.5 0 -2\n", "1.5,0,-2", "1,5\n0\n-2\n", "mass\n1.5\n0\n-2\n", ",0\n0,1.5\n1,0\n2,-2\n"],
)
def test_a_vector_is_one_column(tmp_path, content):
    assert read(tmp_path, content).matrix.toarray().tolist() == [[1.5], [0], [-2]]


@pytest.mark.parametrize(
    "content, expected, note",
    [
        ("2 1 0\n1 2 1\n0 1 2\n", [[2, 1, 0], [1, 2, 1], [0, 1, 2]], "could also be three triplets"),
        ("1 1 2\n2 1 -1\n2 2 3\n", [[2, -1], [-1, 3]], "could also be a dense 3 × 3"),
        ("2 2 2\n1 1 5\n2 2 6\n", [[5, 0], [0, 6]], "took line 1 for the numbers of rows"),
        ("1 0 0\n0 0 0\n0 1 0\n0 0 0\n", [[1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 0]], "could also be triplets"),
        ("1 1 5\n3 2 0\n", [[5, 0], [0, 0], [0, 0]], "3 × 2 matrix, from 1"),
        ("2,1\n1,2\n", [[2, 1], [1, 2]], "not to mark decimals"),
        (table(np.ones((5, 5)) + np.diag([0, 0, 0, 0, 1])), np.ones((5, 5)) + np.diag([0, 0, 0, 0, 1]), "Abaqus's"),
        (FORMS["MATRIX INPUT"], K, "row 0 is node 3, dof 1, and row 3 is node -1, dof 1"),
    ],
)
def test_a_guess_is_noted(tmp_path, content, expected, note):
    file = read(tmp_path, content)
    assert np.array_equal(file.matrix.toarray(), expected) and note in " ".join(file.notes)


@pytest.mark.parametrize(
    "content, expected",
    [
        ("1 1 1\n2 1 3\n2 2 1\n", [[1, 0], [3, 1], [0, 0], [0, 0]]),
        ("1 0 0\n0 1 0\n0 0 1\n2 2 2\n", [[1, 0, 0], [0, 1, 0], [0, 0, 1], [2, 2, 2]]),
        ("0\n1\n0\n0\n2\n", [[1], [0], [0], [2]]),
        ("0,1\n1,0\n0,0\n0,0\n0,1\n", [[1, 0], [0, 0], [0, 0], [0, 1]]),
        ("0,1\n1,0\n0,0\n0,0\n", [[0, 1], [1, 0], [0, 0], [0, 0]]),
    ],
)
def test_the_size_of_the_operator_settles_what_ports_mean(tmp_path, content, expected):
    assert read_ports(written(tmp_path, content), 4).matrix.toarray().tolist() == expected


LONG = triplets(np.eye(30))
REFUSALS = {
    "line 1: seems to declare 7 entries, but 6 follow": "4 4 7\n" + LOWER.replace("4 4 7.0\n", ""),
    r"line 6: the entry \(4, 2\), counted from 1, is outside the 3 × 3": "3 3\n" + LOWER,
    "line 3: has 2 fields": LOWER.replace("2 2 5.0", "2 2"),
    "line 1: '4x' is not a number": LOWER.replace("4.0", "4x"),
    "line 31: 2.5 is no row index": LONG + "2.5 1 1\n",
    "line 31: -1 is no column index": LONG + "2 -1 1\n",
    "the limit is 2,147,483,647 rows": LOWER + f"{10**12} 1 1\n",
    "may be a dense 3 × 3 matrix or three triplets": "1 1 2\n1 2 2\n2 2 5\n",
    "line 1: its comma may part two columns or mark decimals": "1,5\n2,25\n3,5\n",
    "line 1: has only 5 5.* the 4 × 4 table": "5 5\n" + table(K, " "),
    "line 2: '' is not a number": table(K).replace(",5,", ",,"),
    "line 12: has 11 fields; expected 12": table(np.eye(12))[:-3],
    "line 31: expected 'node, dof": abaqus(np.eye(30), [f"{node},1" for node in range(1, 31)]) + "1,0, 1,1, 2.0\n",
    "line 1: '' is not a number": table(K)[1:],
    "line 1: '#DIV/0!' is not a number": "#DIV/0!\n2\n3\n",
    "line 2: has 2 fields": "row,col,value\n1,1,\n2,2,3\n3,3,4\n",
    "line 6: is a row of totals": FORMS["pandas with names"] + "Total,2.5,1.5,6.25,5.25\n",
    "holds no matrix.* --nodes": "Ann,Bob\nBob,Cy\n",
    "is a problem file": '[operator]\nkind = "matrix"\n',
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, REFUSALS[cause])


def test_more_numbers_than_fit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 32_000)
    with pytest.raises(InputError, match="over 1,000 numbers"):
        read(tmp_path, table(np.eye(40)))


@settings(max_examples=120)
@given(st.integers(4, 14), st.integers(0, 2**32), st.sampled_from([" ", ",", "\t", "; "]), st.integers(0, 5))
def test_a_symmetric_matrix_comes_back_however_the_file_is_cut(tmp_path, monkeypatch, size, seed, separator, form):
    monkeypatch.setattr(text, "PIECE_BYTES", 64)
    random = np.random.default_rng(seed)
    half = np.tril(random.normal(size=(size, size)) * (random.random((size, size)) < 0.4) + np.eye(size))
    matrix, names = half + half.T, list(map(str, range(size)))
    pairs = sorted(divmod(key, 3) for key in random.choice(60, size, replace=False))
    content = [
        triplets(matrix, separator.join(["{}"] * 3), seed % 2),
        triplets(np.triu(matrix), separator.join(["{}"] * 3), seed % 2),
        abaqus(np.tril(matrix), [f"{node + 1},{dof + 1}" for node, dof in pairs]).replace(",", separator),
        table(matrix, separator),
        separator.join(["", *names]) + "\n" + table(matrix, separator, names),
        f"{size} {size} {np.count_nonzero(half)}\n" + triplets(np.tril(matrix)),
    ][form]
    assert np.allclose(read(tmp_path, content).matrix.toarray(), matrix, rtol=1e-15 * (form == 2), atol=0)


@settings(max_examples=500)
@given(mangled([content.encode() for content in (*FORMS.values(), table(np.eye(10), names="abcdefghij"))]))
def test_mangled_input_raises_only_our_error(tmp_path, content):
    if file := read_or_refuse(read_matrix, written(tmp_path, content)):
        file.matrix.check_format()


def load_masses(pairs):
    """For each mass and operator, this rank's rows of the mass, or the refusal."""
    from blockquad.runtime import MPI

    results = {}
    for name, (mass, operator) in pairs.items():
        try:
            matrix, _ = load_operator_matrix(
                mass, MPI.COMM_WORLD, diagonal=name != "no mass", size=4, operator=operator
            )
        except InputError as error:
            results[name] = str(error)
        else:
            results[name] = sp.csr_matrix(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))
            matrix.destroy()
    return results


def test_a_mass_lines_up_with_its_operator(tmp_path):
    lumped, consistent = np.diag([0, 2, 3.0, 0]), np.array([[2, 0, 1, 0], [0] * 4, [1, 0, 2.0, 0], [0] * 4])
    by_node, market = FORMS["MATRIX INPUT"], "%%MatrixMarket matrix coordinate real symmetric\n4 4 7\n" + LOWER
    good = {
        "lumped": (abaqus(lumped), by_node),
        "consistent": (abaqus(np.tril(consistent)), by_node),
        "COORDINATE": (triplets(lumped), LOWER),
        "from 0": (triplets(lumped, base=0), triplets(K, base=0)),
        "column": ("0\n2\n3\n0\n", by_node),
        "row": ("0,2,3,0\n", market),
        "array": ("%%MatrixMarket matrix array real general\n1 4\n0\n2\n3\n0\n", market),
        "PETSc": (np.array([1211214, 4], ">i4").tobytes() + lumped.diagonal().astype(">f8").tobytes(), market),
    }
    bad = {
        "line 2: node 9, dof 1 is not in": (abaqus(lumped, ["", "3,2", "9,1"]), by_node),
        "cannot be lined up": (abaqus(lumped), LOWER),
        "export both in one form": (triplets(lumped), by_node),
        "start it with the line": (triplets(lumped), market),
    }
    files = good | bad | {"no mass": good["column"]}
    pairs = {
        name: [written(tmp_path, content, f"{at}-{side}") for side, content in enumerate(pair)]
        for at, (name, pair) in enumerate(files.items())
    }
    results = launch.on_running_ranks(2, load_masses, pairs)
    for name in good:
        mass = sp.vstack([result[name] for result in results]).toarray()
        assert np.array_equal(mass, consistent if name == "consistent" else lumped), name
    assert all(cause in result[cause] for result in results for cause in bad)
    assert "4 × 1 numbers: not square" in results[1]["no mass"]
