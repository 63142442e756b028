import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings

from blockquad.errors import InputError
from blockquad.readers import text
from blockquad.readers.matrices.read import read_matrix
from saved_files import every_saving, mangled, read_or_refuse, written

BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
ENTRIES = "1 1 150\n2 1 -1.5\n2 2 4\n3 3 0.25\n"
CLEAN = f"{BANNER}% café\n3 3 4\n{ENTRIES}"
MATRIX = [[150, -1.5, 0], [-1.5, 4, 0], [0, 0, 0.25]]
ARRAY = "%%MatrixMarket matrix array real symmetric\n3 3\n150\n-1.5\n0\n4\n0\n0.25\n"


def dense(folder, content):
    return read_matrix(written(folder, content)).matrix.toarray().tolist()


@every_saving
@pytest.mark.parametrize("clean", [CLEAN, ARRAY], ids=["coordinate", "array"])
def test_any_saving_gives_the_same_matrix(tmp_path, save, clean):
    assert dense(tmp_path, save(clean)) == MATRIX


SPELLINGS = {
    "Fortran exponent": CLEAN.replace("150", "1.5D+02"),
    "decimal comma": CLEAN.replace(".", ","),
    "decimal comma in an array": ARRAY.replace(".", ","),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ",").replace("\n", ",,\n"),
    "semicolons": CLEAN.replace(" ", ";").replace(".", ","),
    "title": "Stiffness of the beam\n" + CLEAN,
    "one percent sign": CLEAN[1:],
    "misspelt banner": CLEAN.replace("Market", "Markt"),
    "comments among the entries": CLEAN.replace("2 2 4\n", "% half way\n2 2 4 % four\n"),
    "long comment": CLEAN.replace("% café\n", "% and so on\n" * 60_000),
    "indices as floats": CLEAN.replace("2 1 ", "2.000e+00 1.000e+00 "),
    "upper triangle": CLEAN.replace("2 1 ", "1 2 "),
    "both triangles": CLEAN.replace("3 3 4", "3 3 5") + "1 2 -1.5\n",
    "general banner": CLEAN.replace("3 3 4", "3 3 5").replace("symmetric", "general") + "1 2 -1.5\n",
    "repeats": CLEAN.replace("3 3 4", "3 3 5").replace("150", "100") + "1 1 50\n",
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_any_spelling_gives_the_same_matrix(tmp_path, content):
    assert dense(tmp_path, content) == MATRIX


@pytest.mark.parametrize(
    "spelling, note",
    [
        ("upper triangle", "mirrored 1 entry"),
        ("both triangles", "kept 1 pair as listed"),
        ("repeats", "summed 1 repeated entry"),
        ("one percent sign", "misspelt banner"),
    ],
)
def test_what_was_changed_is_noted(tmp_path, spelling, note):
    assert note in " ".join(read_matrix(written(tmp_path, SPELLINGS[spelling])).notes)


def test_listed_pairs_stay_as_listed_and_the_rest_is_mirrored(tmp_path):
    assert dense(tmp_path, BANNER + "3 3 5\n2 1 5\n1 2 6\n3 1 7\n2 3 0\n3 2 8\n") == [[0, 6, 7], [5, 0, 0], [7, 8, 0]]


def test_without_a_banner_the_entries_are_triplets(tmp_path):
    assert dense(tmp_path, f"3 3 4\n{ENTRIES}") == dense(tmp_path, CLEAN)


def test_a_repeated_pattern_entry_is_one(tmp_path):
    assert dense(tmp_path, BANNER.replace("real", "pattern") + "2 2 2\n2 1\n2 1\n") == [[0, 1], [1, 0]]


@pytest.mark.parametrize("symmetry, sign", [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)])
@pytest.mark.parametrize("field", ["real", "integer"])
@pytest.mark.parametrize("form", [np.asarray, sp.coo_matrix])
def test_what_scipy_writes_comes_back(tmp_path, monkeypatch, symmetry, sign, field, form):
    monkeypatch.setattr(text, "PIECE_BYTES", 200)
    values = np.random.default_rng(0).integers(-3, 4, (20, 20 if sign else 7)) * (1 if field == "integer" else np.pi)
    values = values + sign * values.T if sign else values
    scipy.io.mmwrite(tmp_path / "a.mtx", form(values), symmetry=symmetry, precision=17)
    matrix = read_matrix(str(tmp_path / "a.mtx")).matrix
    assert matrix.dtype == np.float64 and matrix.has_canonical_format
    assert np.array_equal(matrix.toarray(), values)


REFUSALS = {
    "has no Matrix Market banner": "Stiffness\nof a beam\n",
    "line 1: the banner .* must name": CLEAN.replace("symmetric", "symetric"),
    "ends after the banner": BANNER,
    "line 3: expected the numbers of rows, columns and entries": CLEAN.replace("3 3 4", "3 3"),
    "has 4 entries, but line 3 declares 5": CLEAN.replace("3 3 4", "3 3 5"),
    "line 7: has more entries than the 3": CLEAN.replace("3 3 4", "3 3 3"),
    "line 5: '4' is out of range: a row index .* 1 to 3": CLEAN.replace("2 1 ", "4 1 "),
    "line 5: '0' is out of range: a column": CLEAN.replace("2 1 ", "2 0 "),
    "line 5: '1.5' is out of range": CLEAN.replace("2 1 ", "1.5 1 "),
    "line 6: has 2 fields": CLEAN.replace("2 2 4", "2 2"),
    "line 6: has 4 fields": CLEAN.replace("2 2 4", "2 2 4 0"),
    "line 6: '4x' is not a number": CLEAN.replace("2 2 4", "2 2 4x"),
    "line 5: '-1,5' is ambiguous": CLEAN.replace("-1.5", "-1,5"),
    "3 × 4 matrix cannot be symmetric": CLEAN.replace("3 3 4", "3 4 4"),
    "line 3: declares .* 1,000,000,000,000 entries.* GB": CLEAN.replace("3 3 4", f"3 3 {10**12}"),
    "the limit is 2,147,483,647 rows": CLEAN.replace("3 3 4", f"{10**12} {10**12} 4"),
    r"complex: entry \(1, 0\).* 2\+3j": BANNER.replace("real", "complex") + "2 2 2\n1 1 1 0\n2 1 2 3\n",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        dense(tmp_path, REFUSALS[cause])


@settings(max_examples=400)
@given(mangled([form.encode() for form in (CLEAN, ARRAY, SPELLINGS["semicolons"], SPELLINGS["both triangles"])]))
def test_mangled_input_raises_only_our_error(tmp_path, content):
    if file := read_or_refuse(read_matrix, written(tmp_path, content)):
        file.matrix.check_format()
