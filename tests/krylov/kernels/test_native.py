"""Loading the C kernels."""

import subprocess
import sys

import pytest

from blockquad.krylov.kernels import native


def test_the_width_is_described_without_starting_mpi():
    code = (
        "import sys; from blockquad.krylov.kernels import native; print(native.vector_width(), 'mpi4py' in sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert output.endswith(
        f", {native.lane_counts()[-1]} doubles False\n" if native.available() else "not built False\n"
    )


def test_a_width_that_the_processor_lacks_is_refused():
    with pytest.raises(RuntimeError, match="16 doubles"):
        native.function("mix", 16)
