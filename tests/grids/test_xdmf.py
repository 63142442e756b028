from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

import blockquad as bq
from launch import blockquad

PROBLEM = """
operator = {kind = "maxwell3d"}
grid = {cells = [8, 9, 10], step = 10.0, padding = 2}
conductivity = {background = 0.5}
port = [{at = [0, 3, -4], kind = "magnetic", direction = [20, 30], name = "<Tx & co>"}]
receiver = [{at = [15, -10, 5], kind = "electric", triaxial = true}]
evaluate = {frequencies = [2000, 500]}
"""


def test_the_field_at_a_cell_centre_is_what_a_receiver_there_reads(tmp_path):
    (tmp_path / "p.toml").write_text(PROBLEM)
    assert blockquad("run", "p.toml", "--fields", "e.h5", ranks=2, cwd=tmp_path).returncode == 0
    expected = bq.load(tmp_path / "p.h5").frequency_response([500, 2000]).value[:, 1:, 0]
    steps = ElementTree.parse(tmp_path / "e.xdmf").findall("Domain/Grid/Grid")
    assert [float(step.find("Time").get("Value")) for step in steps] == [500, 2000]

    def array(item):
        name, path = item.text.split(":")
        with h5py.File(tmp_path / name) as file:
            assert " ".join(map(str, file[path].shape)) == item.get("Dimensions")
            return file[path][()]

    for step, field in zip(steps, expected, strict=True):
        nodes = [array(item) for item in step.find("Geometry")]
        i, j, k = (np.searchsorted(axis, at) - 1 for axis, at in zip(nodes, [15, -10, 5], strict=True))
        re, im = (array(attribute[0])[k, j, i] for attribute in step.findall("Attribute"))
        assert step.find("Attribute").get("Name") == "E of <Tx & co> re"
        np.testing.assert_allclose(re + 1j * im, field, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:the grid is too")
@pytest.mark.parametrize("name", ["e.h5", "run 12:30.h5", "éclair.h5", " e.h5"])
def test_vtk_reads_the_field_that_a_receiver_reads(tmp_path, name):
    xdmf = pytest.importorskip("vtkmodules.vtkIOXdmf2")
    (tmp_path / "p.toml").write_text(PROBLEM)
    expected = bq.run(tmp_path / "p.toml", fields=tmp_path / name).frequency_response([500, 2000]).value[:, 1:, 0]
    reader = xdmf.vtkXdmfReader()
    reader.SetFileName(str((tmp_path / name).with_suffix(".xdmf")))
    for frequency, field in zip((500, 2000), expected, strict=True):
        reader.UpdateTimeStep(frequency)
        grid = reader.GetOutputDataObject(0)
        axes = (grid.GetXCoordinates(), grid.GetYCoordinates(), grid.GetZCoordinates())
        cell = [int(np.searchsorted(memoryview(axis), at)) - 1 for axis, at in zip(axes, (15, -10, 5), strict=True)]
        arrays = (grid.GetCellData().GetArray(f"E of <Tx & co> {part}") for part in ("re", "im"))
        re, im = (np.array(array.GetTuple3(grid.ComputeCellId(cell))) for array in arrays)
        np.testing.assert_allclose(re + 1j * im, field, rtol=1e-8)
