import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

from blockquad.errors import InputError
from blockquad.readers.matrices import fortran
from blockquad.readers.matrices.read import read_matrix
from saved_files import SAVINGS, mangled, read_or_refuse, written

K = np.array([[4, -1.5, 0, 0], [-1.5, 5, 0, -2], [0, 0, 6, 0.25], [0, -2, 0.25, 7]])


def cards(fields, repeat):
    return ["".join(fields[at : at + repeat]) for at in range(0, len(fields), repeat)]


def boeing(matrix, kind="RSA", form="(3E12.4)", spell="{:12.4E}".format, repeat=3, width=3, loads=None):
    """With `loads` None, the header is Rutherford-Boeing's, which has no count of right-hand sides."""
    stored = sp.csc_matrix(np.tril(matrix) if kind[1] in "Ss" else matrix)
    parts = [cards([f"{index + 1:{width}}" for index in part], 4) for part in (stored.indptr, stored.indices)]
    parts.append(cards(list(map(spell, stored.data)), repeat) if form else [])
    parts += [] if loads is None else [loads]
    header = [
        f"{'A test matrix':72}KEY",
        "".join(f"{count:14}" for count in (sum(map(len, parts)), *map(len, parts))),
        f"{kind:14}" + "".join(f"{size:14}" for size in (*stored.shape, stored.nnz, 0)),
        f"{f'(4I{width})':16}" * 2 + f"{form:20}" * (2 if loads else 1),
        *([f"{'F':14}{1:14}{0:14}"] if loads else []),
    ]
    return "\n".join(header + sum(parts, [])) + "\n"


CLEAN = boeing(K)
FORMS = {
    "RSA": boeing(K, loads=[]),
    "RUA": boeing(K, "RUA"),
    "lower case": boeing(K, "rsa").lower(),
    "no title": CLEAN[75:],
    "right-hand sides": boeing(K, loads=["  1.0000E+00" * 3, "  1.0000E+00"]),
    "D exponents": CLEAN.replace("E+", "D+").replace("E-", "D-").replace("E12", "D12"),
    "blank for a plus": CLEAN.replace("E+", "E "),
    "no letter": boeing(K, spell=lambda value: f"{value:12.4E}".replace("E+", "+0").replace("E-", "-0")),
    "1P": boeing(K, form="(1P,3E12.4)"),
    "1P without a comma": boeing(K, form="(1P3E12.4)"),
    "a scale that acts": boeing(K, form="(2P3F8.1)", spell=lambda value: f"{100 * value:8.1f}"),
    "groups": boeing(K, form="(3(1X,ES11.4))"),
    "fields that touch": boeing(K, form="(3F5.2)", spell="{:5.2f}".format, width=1),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_matrix(tmp_path, content):
    assert np.array_equal(read_matrix(written(tmp_path, content)).matrix.toarray(), K)


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_any_saving_gives_the_same_matrix(tmp_path, save):
    assert np.array_equal(read_matrix(written(tmp_path, save(FORMS["fields that touch"]))).matrix.toarray(), K)


def test_patterns_integers_and_rectangles(tmp_path):
    for content, expected in [
        (boeing(K, "PSA", ""), K != 0),
        (boeing(4 * K, "isa", "(3I2)", "{:2.0f}".format), 4 * K),
        (boeing(K[:, :3], "RRA"), K[:, :3]),
    ]:
        assert np.array_equal(read_matrix(written(tmp_path, content)).matrix.toarray(), expected)


@given(st.integers(1, 30), st.integers(0, 2**32))
def test_what_scipy_writes_comes_back(tmp_path, monkeypatch, size, seed):
    monkeypatch.setattr(fortran, "_FIELDS_AT_ONCE", 50)
    random = np.random.default_rng(seed)
    matrix = sp.csc_matrix(random.normal(size=(size, size)) * (random.random((size, size)) < 0.3) + np.eye(size))
    scipy.io.hb_write(tmp_path / "a.rua", matrix)
    assert (read_matrix(str(tmp_path / "a.rua")).matrix != matrix).nnz == 0


REFUSALS = {
    "line 3: .* CSA is complex": CLEAN.replace("RSA", "CSA"),
    "RSE is elemental": CLEAN.replace("RSA", "RSE"),
    "RZA is skew-symmetric": CLEAN.replace("RSA", "rza"),
    "4 × 3 matrix cannot be symmetric": boeing(K[:, :3]),
    "line 3: declares .* GB": CLEAN.replace(f"{7:14}{0:14}", f"{10**12:14}{0:14}"),
    "line 4: cannot follow the format '.3A12.'": CLEAN.replace("3E12.4", "3A12"),
    "line 4: .* needs 3 formats": CLEAN.replace("(3E12.4)", ""),
    "line 5: the column pointer 2 is wrong": CLEAN.replace("  1  3  5  7", "  1  3  2  7"),
    "line 7: the row index 9 is out of range": CLEAN.replace("  1  2  2  4", "  1  2  2  9"),
    "line 9: '4.0x00E.00' is not a number": CLEAN.replace("4.0000E+", "4.0x00E+"),
    "line 9: '4' is ambiguous without a decimal point": CLEAN.replace("4.0000E+00", "         4"),
    "line 9: expected 3 of the values": CLEAN.replace("  4.0000E+00", ""),
    "ends within its 7 values": CLEAN[:-13],
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(written(tmp_path, REFUSALS[cause]))


@settings(max_examples=300)
@given(mangled([content.encode() for content in FORMS.values()]))
def test_mangled_input_raises_only_our_error(tmp_path, content):
    if file := read_or_refuse(read_matrix, written(tmp_path, content)):
        file.matrix.check_format()
