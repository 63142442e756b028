"""A checkpoint of format 2 has no checksums, so each basis is compared with its Gram matrix as it is restored."""

import numpy as np
import pytest
import scipy.sparse

import blockquad as bq
from blockquad.krylov.shift_invert import ShiftInvertRun

pytestmark = pytest.mark.filterwarnings("ignore::blockquad.AccuracyWarning")


def land(**options):
    earth = bq.Medium(1e-8, [bq.Layer(0.1, top=0)])
    operator = bq.Maxwell3D(bq.Grid.padded([6, 6, 6], 10.0, 1), earth)
    return bq.reduce(operator, [bq.MagneticDipole([1, 2, 3], "z")], frequencies=[1e-2, 1e6], **options)


def rod(**options):
    stiffness = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (60, 60)).tocsr()
    mass = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (60, 60)).tocsr()
    return bq.reduce(stiffness, np.eye(60)[:, 7], mass=mass, shifts=[1e-7j, 1e2j], **options)


@pytest.mark.parametrize("problem", [land, rod])
def test_the_last_poles_basis_is_checked_even_if_it_needs_no_step(problem, tmp_path, monkeypatch):
    options = {"pole": "auto", "rtol": 1e-3, "output": tmp_path / "run.h5", "resume": True}
    first = problem(**options)
    last_pole = len(first.info["poles"]) - 1
    assert last_pole > 0
    assert problem(**options | {"rtol": 2e-3}).steps == first.steps

    def restore_with_damage(run, saved, read_block, restore=ShiftInvertRun.restore):
        def read_damaged(name, rows):
            return read_block(name, rows) * (1.001 if name.split("/")[1] == str(last_pole) else 1)

        restore(run, saved, read_damaged)

    monkeypatch.setattr(ShiftInvertRun, "restore", restore_with_damage)
    with pytest.raises(bq.InputError, match="basis in the checkpoint is damaged"):
        problem(**options | {"rtol": 3e-3})
