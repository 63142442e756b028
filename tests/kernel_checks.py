"""Drive a kernel through every call of its interface, beside the same calls written in plain NumPy."""

import numpy as np
import scipy.sparse


def gathered(matrix, comm):
    """All of a distributed PETSc matrix, as SciPy's, on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    part = scipy.sparse.csr_matrix((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))
    return scipy.sparse.vstack(comm.allgather(part)).tocsr()


def worst_difference(kernel, A, p, comm, *, zero_columns=0):
    """The largest relative difference from NumPy over each kind of step, a resume and a new start. Closes it."""
    random, n = np.random.default_rng(p), A.shape[0]
    assert np.all(np.diff(kernel.rows) > 0)
    assert np.array_equal(np.sort(np.concatenate(comm.allgather(kernel.rows))), np.arange(n))
    size = abs(A).sum(axis=1).max()
    live = np.arange(p) < min(p - zero_columns, max(1, n // 4))
    both, differences = np.outer(live, live), []

    def compare(found, expected, scale):
        assert found.shape == expected.shape
        differences.append(np.max(np.abs(found - expected) / (scale + 1e-300), initial=0))

    def compare_gram(found, W):
        compare(found, W.T @ W, np.outer(*2 * [np.linalg.norm(W, axis=0)]))

    def matrix():
        return (np.eye(p) + random.standard_normal((p, p)) / (5 * np.sqrt(p))) * both

    def advance(W, Q):
        scale = np.triu(np.linalg.inv(np.linalg.cholesky(W.T @ W + np.diag(~live)).T)) * both
        kernel.advance(scale)
        for previous, expected in ((False, W @ scale), (True, Q)):
            compare(kernel.block(previous=previous), expected[kernel.rows], np.abs(expected).max())
        some = random.permutation(n)
        some = some[some < len(kernel.rows)][:5]
        compare(kernel.pick(some), (W @ scale)[kernel.rows[some]], np.abs(W @ scale).max())
        return W @ scale, Q

    def start(W):
        compare_gram(kernel.start(np.asfortranarray(W[kernel.rows])), W)
        return advance(W, np.zeros((n, p)))

    def step(Q, before, beta, *, whole, turn=False, purge=False):
        W = A @ Q - before @ beta.T
        alpha, expected = kernel.product(beta), Q.T @ W
        # A kernel may take the upper half from the lower, since in a true recurrence they are equal.
        compare(*((alpha, expected) if whole else (np.tril(alpha), np.tril(expected))), size)
        is_true = np.abs(alpha - expected).max() < 1e-13 * size
        # This keeps W well conditioned even where the Krylov space ends.
        alpha = alpha + 2 * size * matrix()
        W = W - Q @ alpha
        gram = kernel.update(alpha)
        if is_true:
            compare_gram(gram, W)
        if turn:
            W = W @ (change := matrix())
            compare_gram(kernel.transform(change), W)
        if purge and n > 50 * live.sum() and A.nnz > n:
            W = W - Q @ (Q.T @ W)
            compare_gram(kernel.purge(), W)
        return advance(W, Q)

    def beta(triangular):
        return size / 4 * (np.triu(matrix()) if triangular else matrix())

    Q, before = start(random.standard_normal((n, p)) * live)
    Q, before = step(Q, before, beta(True), whole=True, turn=True)
    # A resume. An unrelated block before Q also keeps the purge from cancelling.
    for turn in (False, True):
        Q, _ = start(Q)
        before = random.standard_normal((n, p)) * live / np.sqrt(n)
        kernel.recall(before[kernel.rows])
        Q, before = step(Q, before, beta(not turn), whole=True, turn=turn, purge=True)
    Q, before = step(Q, before, beta(False), whole=True)
    Q, before = step(Q, before, beta(True), whole=False)
    # From a few rows the blocks spread step by step, and what the last run left must not show.
    W = np.zeros((n, p))
    W[random.permutation(n)[: live.sum()], np.flatnonzero(live)] = 1
    Q, before = start(W)
    for _ in range(8 if p < 4 else 1):
        Q, before = step(Q, before, beta(True), whole=False)
    kernel.close()
    return float(np.max(differences))
