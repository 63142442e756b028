import numpy as np

import blockquad as bq
from blockquad.model import reduction_of
from references import CASES


def test_the_spectral_correction_raises_the_low_eigenvalues_and_keeps_their_weights():
    model = bq.reduce(*CASES["graph"](), steps=60)
    threshold = 1e-3
    corrected = model.corrected(threshold)
    before, after = (np.linalg.eigvalsh(reduction_of(one).tridiagonal.matrix().toarray()) for one in (model, corrected))
    assert before[0] < 1e-10
    np.testing.assert_allclose(after, before.clip(threshold), atol=1e-10)
    expected = model.function(lambda values: 1 / (values.clip(threshold) + 1e-4)).gauss
    response = corrected.resolvent([1e-4])
    np.testing.assert_allclose(response.gauss, expected, atol=1e-7 * expected.max())
    assert np.isinf(response.error).all() and "spectral correction" in response.reason


def test_a_correction_with_nothing_to_raise_keeps_the_bounds():
    model = bq.reduce(*CASES["diffusion"](), steps=10)
    assert np.isfinite(model.corrected(1e-12).resolvent([1]).error).all()
