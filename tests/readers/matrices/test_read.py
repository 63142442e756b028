"""The binary formats, and loading onto ranks."""

import gzip
import io
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings

import launch
from blockquad.errors import InputError
from blockquad.readers.matrices import petsc_binary
from blockquad.readers.matrices.read import load_operator_matrix, read_matrix
from saved_files import mangled, read_or_refuse, written

A = sp.csr_matrix([[2.5, -1, 0, 0], [0, 0, 0, 0], [7, 0, 3, 0.125], [0, 0, 0, 4]])
B = np.arange(8.0).reshape(4, 2)
COMPLEX = A + sp.csr_matrix(([2j], ([2], [3])), shape=A.shape)


def saved(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def petsc(matrix, index=">i4", scalar=">f8", count=None):
    integers = [1211216, *matrix.shape, count or matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
    return np.array(integers, index).tobytes() + matrix.data.astype(scalar).tobytes()


def matlab_73(variables):
    """As MATLAB lays it out: a header before the HDF5 data, arrays by columns, and a group for each sparse matrix."""

    def store(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for item in value.items():
                store(node, *item)
        elif sp.issparse(value):
            node, value = group.create_group(name), value.tocsc()
            node["data"] = value.data.view([("real", "f8"), ("imag", "f8")] if value.dtype == complex else "f8")
            node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            node = group.create_dataset(name, data=value.T)
        node.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for item in variables.items():
            store(file, *item)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + buffer.getvalue()[128:]


FILES = {
    "MATLAB 4": lambda matrix: saved(scipy.io.savemat, {"K": matrix}, format="4"),
    "MATLAB 6": lambda matrix: saved(scipy.io.savemat, {"K": matrix, "n": 4, "title": "x"}),
    "MATLAB 7": lambda matrix: saved(scipy.io.savemat, {"Problem": {"A": matrix, "b": B}}, do_compression=True),
    "MATLAB dense": lambda matrix: saved(scipy.io.savemat, {"K": matrix.toarray()}),
    "MATLAB 7.3": lambda matrix: matlab_73({"Problem": {"A": matrix, "b": B}}),
    "npy": lambda matrix: saved(np.save, matrix.toarray()),
    "npz dense": lambda matrix: saved(np.savez, K=matrix.toarray()),
    "npz csr": lambda matrix: saved(sp.save_npz, matrix),
    "npz coo": lambda matrix: saved(sp.save_npz, matrix.tocoo(), compressed=False),
    "npz dia": lambda matrix: saved(sp.save_npz, matrix.todia()),
    "PETSc 32": lambda matrix: petsc(matrix, ">i4", matrix.dtype.newbyteorder(">")),
    "PETSc 64": lambda matrix: petsc(matrix, ">i8", matrix.dtype.newbyteorder(">")),
}


@pytest.mark.parametrize("write", FILES.values(), ids=FILES)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_format_gives_the_matrix(tmp_path, write, pack):
    matrix = read_matrix(written(tmp_path, pack(write(A[:3])))).matrix
    assert sp.isspmatrix_csr(matrix) and matrix.dtype == np.float64
    assert np.array_equal(matrix.toarray(), A[:3].toarray())


@pytest.mark.parametrize("write", FILES.values(), ids=FILES)
def test_complex_data_is_refused_naming_an_entry(tmp_path, write):
    with pytest.raises(InputError, match=r"complex: entry \(2, 3\).* 0.125\+2j"):
        read_matrix(written(tmp_path, write(COMPLEX)))


@pytest.mark.parametrize("write", FILES.values(), ids=FILES)
def test_a_file_cut_short_is_refused(tmp_path, write):
    with pytest.raises(InputError, match="cut short"):
        read_matrix(written(tmp_path, write(A)[:-12]))


@pytest.mark.parametrize("write", [matlab_73, lambda variables: saved(scipy.io.savemat, variables)], ids=["7.3", "6"])
def test_matlab_variables_are_found_by_name(tmp_path, write):
    path = written(tmp_path, write({"K": A, "Problem": {"b": B, "aux": {"M": 2 * A}}}))
    for name, expected in {"K": A, "Problem.b": B, "b": B, "Problem.aux.M": 2 * A, "Problem.aux": 2 * A}.items():
        assert (read_matrix(f"{path}:{name}").matrix != sp.csr_matrix(expected)).nnz == 0
    with pytest.raises(InputError, match=r"holds K \(4 × 4\), .*Problem.b \(4 × 2\).* name one"):
        read_matrix(path)
    with pytest.raises(InputError, match="no numeric matrix called 'k'; it holds K"):
        read_matrix(f"{path}:k")


def test_the_variable_called_a_is_the_default_and_that_is_noted(tmp_path):
    file = read_matrix(written(tmp_path, saved(np.savez, E=B, A=A.toarray())))
    assert file.matrix.shape == (4, 4) and file.notes[0].startswith("read A; the file holds E")


def test_other_kinds_of_numbers(tmp_path):
    pattern = A.astype(bool)
    for content, expected in [
        (saved(scipy.io.savemat, {"K": pattern}), pattern),
        (saved(np.save, B.astype(">i2")), B),
        (saved(np.save, B[:, 1]), B[:, 1:]),
        (petsc(A, scalar=">f4"), A),
        (petsc(A, scalar=">c16"), A),
        (petsc(A, count=2**31 - 1), A),
    ]:
        assert (read_matrix(written(tmp_path, content)).matrix != sp.csr_matrix(expected)).nnz == 0


def zipped(name):
    return saved(lambda buffer: zipfile.ZipFile(buffer, "w").writestr(name, "1 2"))


def bad_indices(**changes):
    parts = {"format": b"csr", "shape": A.shape, "data": A.data, "indices": A.indices, "indptr": A.indptr}
    return saved(np.savez, **(parts | changes))


HUGE = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
REFUSALS = {
    "pickled": saved(np.save, np.array([A], object)),
    "two dimensions": saved(np.save, np.ones((2, 2, 2))),
    "not numbers": saved(np.save, np.array(["a"])),
    "1,000,000,000,000 entries.* GB": saved(np.lib.format.write_array_header_1_0, HUGE),
    "the limit is 2,147,483,647": bad_indices(shape=(10**12, 4)),
    "damaged": bad_indices(indices=A.indices + 9),
    "pointers decrease": bad_indices(indptr=[0, 99, 2, 5, 6]),
    "zip archive of edges.txt": zipped("edges.txt"),
    "Excel workbook": zipped("xl/workbook.xml"),
    "no numeric matrix": saved(scipy.io.savemat, {"title": "x"}),
    "1,000,000,000,000 entries.* cut short": np.array([1211216, 9, 9, 10**12], ">i8").tobytes(),
    "row 2 has column 3, out of range": petsc(A).replace(b"\0\0\0\4\0\0\0\6", b"\0\0\0\3\0\0\0\6"),
    "with 6 entries.* cut short": petsc(A, count=2**31 - 1)[:-8],
    "with 2,147,483,647 entries.* cut short": petsc(A, ">i8", count=2**31 - 1),
    "rows hold 7 entries": petsc(A).replace(b"\0\0\0\6\0\0\0\2", b"\0\0\0\6\0\0\0\3"),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(written(tmp_path, REFUSALS[cause]))


@settings(max_examples=600)
@given(mangled([write(A) for name, write in FILES.items() if name != "MATLAB 7.3"]))
def test_mangled_input_raises_only_our_error(tmp_path, content):
    if file := read_or_refuse(read_matrix, written(tmp_path, content)):
        file.matrix.check_format()


def test_no_changed_byte_crashes_the_matlab_reader(tmp_path):
    """Ten of these end SciPy 1.10's `loadmat` with a segmentation fault."""
    clean = saved(scipy.io.savemat, {"Problem": {"A": sp.identity(3, format="csc"), "name": "x"}})
    changed = (clean[:at] + b"M" + clean[at + 1 :] for at in range(128, len(clean)))
    assert None in [read_or_refuse(read_matrix, written(tmp_path, content)) for content in changed]


def test_the_readers_do_not_start_mpi():
    code = "import sys, blockquad.networks.readers.edges, blockquad.em.earth.ubc; sys.exit('mpi4py.MPI' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def load_all(specs, folder):
    """For each file, this rank's rows or the refusal; then the same for what PETSc itself writes."""
    from blockquad.runtime import MPI, PETSc

    comm, results, read_rows, ranges = MPI.COMM_WORLD, {}, petsc_binary.read_rows, []
    petsc_binary.read_rows = lambda *arguments: ranges.append(arguments[1:3]) or read_rows(*arguments)
    petsc_binary._ROWS_AT_ONCE = 7

    def load(name, spec):
        ranges.clear()
        try:
            matrix, notes = load_operator_matrix(spec, comm)
        except InputError as error:
            results[name] = str(error)
            return
        first, stop = matrix.getOwnershipRange()
        rows = sp.csr_matrix(matrix.getValuesCSR()[::-1], shape=(stop - first, matrix.size[1]))
        results[name] = {"rows": rows, "notes": notes, "read own rows": ranges == [(first, stop)]}
        matrix.destroy()

    for name, spec in specs.items():
        load(name, spec)
    matrix, _ = load_operator_matrix(specs["npz"], comm)
    dense, vector = matrix.convert("dense", PETSc.Mat()), matrix.getDiagonal()
    for name, objects in {"sparse": (matrix, vector), "dense": (dense,), "vector": (vector,)}.items():
        viewer = PETSc.Viewer().createBinary(f"{folder}/{name}", "w", comm=comm)
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
        for thing in objects:
            thing.view(viewer)
        viewer.destroy()
        comm.barrier()
        load(name, f"{folder}/{name}")
    for thing in (matrix, dense, vector):
        thing.destroy()
    return results


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_loading_onto_ranks(tmp_path, ranks):
    big = sp.vstack([np.ones((5, 60)), sp.random(55, 60, 0.05, random_state=0)], format="csr")
    one = sp.csr_matrix([[3.0]])
    good = {"32": petsc(big), "64": petsc(big, ">i8"), "gzip": gzip.compress(petsc(big)), "npz": FILES["npz csr"](big)}
    good["capped count"] = petsc(big, count=2**31 - 1)
    bad = {"not square": petsc(A[:3]), "4 × 2": saved(np.save, B), "complex": petsc(COMPLEX, scalar=">c16")}
    bad["cut short"] = petsc(big)[:-8]
    specs = {name: written(tmp_path, data, f"{at}") for at, (name, data) in enumerate((good | bad).items())}
    specs |= {"one": written(tmp_path, petsc(one), "one"), "no such file": str(tmp_path / "absent")}
    results = launch.on_ranks(ranks, load_all, specs, str(tmp_path))

    for name, expected in (dict.fromkeys([*good, "sparse", "dense"], big) | {"one": one}).items():
        assert (sp.vstack([result[name]["rows"] for result in results]) != expected).nnz == 0, name
        assert len({result[name]["notes"] for result in results}) == 1
    for name in good:
        assert max(result[name]["rows"].nnz for result in results) <= big.nnz / ranks + 60
    assert all(result[name]["read own rows"] for result in results for name in ("32", "64", "sparse", "dense"))
    assert all(cause in result[cause] for result in results for cause in [*bad, "no such file"])
    assert np.array_equal(read_matrix(str(tmp_path / "vector")).matrix.toarray(), big.diagonal()[:, None])
