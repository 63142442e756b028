"""`blockquad bench`, and that its rivals all do the work of a Lanczos step."""

import re
from contextlib import ExitStack

import numpy as np
import pytest

import kernel_checks
from blockquad.krylov.kernels import native
from launch import blockquad, on_running_ranks

SMALL = ["diffusion2d", "--set", "grid.cells=[23,21]", "--set", "grid.padding=2", "--set", "port=[{at=[0,0]}]"]


def test_every_rival_is_timed_at_every_width():
    process = blockquad("bench", *SMALL, "--widths", "1,7", "--rounds", "2", ranks=2)
    assert process.returncode == 0, process.stderr
    assert "440 rows" in process.stdout and "2 ranks" in process.stdout
    names = ["floor", *(["stencil", "csr"] if native.available() else []), "petsc", "plain", "scipy"]
    figure = r" +[\d.]+ \([\d.]+-[\d.]+\)"
    assert re.findall(rf"^(\w+)(?:{figure}){{3}}$", process.stdout, re.MULTILINE) == 2 * names


@pytest.mark.parametrize(
    ("flags", "message"), [(["--widths", "3,0"], "'0' is not a whole number"), (["--widths", "50"], "at least 500")]
)
def test_bad_widths_are_refused(flags, message):
    process = blockquad("bench", *SMALL, *flags)
    assert process.returncode == 2
    assert message in process.stderr and "Traceback" not in process.stderr


def alphas_of_all(width, count):
    import blockquad as bq
    from blockquad.bench import rivals
    from blockquad.krylov.kernels.choice import kernel_types

    operator = bq.Maxwell3D(bq.Grid.padded([5, 6, 7], 1.0, 1), 1.0, mu=1.0)
    A = kernel_checks.gathered(operator.matrix(), operator.comm)
    makers = [rivals.kernel_step(kind, operator, width) for kind in kernel_types(operator, width).values()]
    makers += [rivals.plain_step(operator, width), rivals.scipy_step(operator, width)]
    with ExitStack() as stack:
        found = [[step() for _ in range(count)] for step in map(stack.enter_context, makers)]
    operator.close()
    return A, rivals.first_block(np.arange(operator.size), width), found


def test_the_rivals_project_onto_the_block_krylov_space():
    width, count = 3, 4
    [(A, block, found), _] = on_running_ranks(2, alphas_of_all, width, count)
    basis, triangle = np.linalg.qr(np.hstack([np.linalg.matrix_power(A.toarray(), k) @ block for k in range(count)]))
    expected = [part.T @ A @ part for part in np.hsplit(basis * np.sign(np.diag(triangle)), count)]
    for alphas in found:
        np.testing.assert_allclose(alphas, expected, atol=1e-10)


def test_the_first_steps_of_a_run_are_timed_from_its_ports():
    process = blockquad("bench", *SMALL, "--steps", "25", "--rounds", "4", ranks=2)
    assert process.returncode == 0, process.stderr
    names = [*(["stencil", "csr"] if native.available() else ["petsc"]), "plain"]
    assert re.findall(r"^(\w+) +[\d.]+ +[\d.]+$", process.stdout, re.MULTILINE) == names
