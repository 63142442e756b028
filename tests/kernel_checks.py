"""Drive a kernel through every call of its interface, beside the same calls written in plain NumPy."""

import numpy as np
import scipy.sparse


def gathered(matrix, comm):
    """All of a distributed PETSc matrix, as SciPy's, on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    part = scipy.sparse.csr_matrix((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))
    return scipy.sparse.vstack(comm.allgather(part)).tocsr()


def worst_difference(kernel, A, p, comm, *, zero_columns=0):
    """The largest relative difference from NumPy over three steps and a resume. Closes the kernel."""
    random, n = np.random.default_rng(p), A.shape[0]
    assert np.all(np.diff(kernel.rows) > 0)
    assert np.array_equal(np.sort(np.concatenate(comm.allgather(kernel.rows))), np.arange(n))
    size = abs(A).sum(axis=1).max()
    live = np.arange(p) < p - zero_columns
    differences = []

    def compare(found, expected, scale):
        assert found.shape == expected.shape
        differences.append(np.max(np.abs(found - expected) / (scale + 1e-300), initial=0))

    def compare_gram(found, X, Y):
        compare(found, X.T @ Y, np.outer(np.linalg.norm(X, axis=0), np.linalg.norm(Y, axis=0)))

    def matrix():
        return random.standard_normal((p, p)) * np.outer(live, live) / np.sqrt(p)

    def advance(W, Q, scale):
        kernel.advance(scale)
        for previous, expected in ((False, W @ scale), (True, Q)):
            compare(kernel.block(previous=previous), expected[kernel.rows], np.abs(expected).max())
        some = random.permutation(n)
        some = some[some < len(kernel.rows)][:5]
        compare(kernel.pick(some), (W @ scale)[kernel.rows[some]], np.abs(W @ scale).max())
        return W @ scale, Q

    def triangle(W):
        return (np.triu(matrix(), 1) + np.diag(live)) / np.abs(W).max()

    W = random.standard_normal((n, p)) * live
    compare_gram(kernel.start(np.asfortranarray(W[kernel.rows])), W, W)
    Q, before = advance(W, np.zeros((n, p)), triangle(W))
    for step in range(3):
        if step == 2:
            for block, older in ((before, Q), (Q, before)):
                kernel.start(block[kernel.rows])
                advance(block, older, np.eye(p))
        beta, alpha = size * matrix(), size * matrix()
        W = A @ Q - before @ beta.T
        compare_gram(kernel.product(beta), Q, W)
        W = W - Q @ alpha
        compare_gram(kernel.update(alpha), W, W)
        if step == 1:
            turn = matrix()
            W = W @ turn
            compare_gram(kernel.transform(turn), W, W)
        if step < 2:
            # Q is far from orthonormal here, so this is a large change.
            W = W - Q @ (Q.T @ W)
            compare_gram(kernel.purge(), W, W)
        Q, before = advance(W, Q, triangle(W))
    kernel.close()
    return float(np.max(differences))
