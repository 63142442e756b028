"""`blockquad paper --quick` as a whole, and its measurements against dense linear algebra."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import blockquad as bq
from blockquad.cli.main import main
from blockquad.model import reduction_of
from blockquad.paper import claims, diffusion, semidefinite, specimen
from blockquad.paper.errors import Trial
from blockquad.paper.sizes import Size
from blockquad.problem.file import read_problem
from blockquad.quadrature.queries import Shifts, Times
from launch import blockquad, on_running_ranks
from references import decays, spectral, transfer

SHIFTS, TIMES = np.array([1e-3, 2e-3j]), np.array([1e2, 1e4])
TINY = ["grid.cells=[18, 16]", "grid.step=10", "grid.padding=2"]
SPECTRUM = 2.001 - 2 * np.cos(np.linspace(0, np.pi, 600))  # Dense at the ends, so Lanczos cannot adapt to it.
PORTS = np.random.default_rng(3).normal(size=(600, 2)) / 25


@pytest.fixture(scope="module")
def model():
    return bq.reduce(np.diag(SPECTRUM), PORTS, steps=40)


@pytest.fixture(scope="module")
def errors(model):
    truth = transfer(np.diag(SPECTRUM), PORTS, [0.02]).real
    return Trial(model, Shifts(np.array([0.02])), truth, np.zeros(1), "").by_step()[0]


@pytest.mark.slow
def test_the_quick_run_writes_every_figure_and_claim(tmp_path):
    folder = tmp_path / "new" / "folder"
    process = blockquad("paper", "-o", folder, "--quick", ranks=2)
    assert (process.returncode, process.stderr) == (0, "")
    text = (folder / "claims.md").read_text(encoding="utf-8")
    figures = re.findall(r"\]\((\S+\.png)\)", text)
    assert len(figures) == 8
    assert sorted(path.name for path in folder.iterdir()) == sorted([*figures, "claims.md"])
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in figures)
    assert "`--quick`" in text and "stand-in" in text

    rows = [line[2:-2].split(" | ") for line in text.splitlines() if re.match(r"\| (?!Claim|---)", line)]
    verdicts = {row[0]: row[5].strip("*") for row in rows}
    assert set(verdicts.values()) == {"agrees", "differs"}
    assert verdicts["The grid has 2,821,100 unknowns"] == "differs"
    for part in ("0.001i", "38%", "t = 1e4", "t = 1e5", "s = 0.05", "s = 0.1i", "s = 1e-4", "g(s)", "86 steps"):
        assert any(part in says for says in verdicts)
    proved = [row for row in rows if re.match(r"blockquad: the true|Gauss rises|The gap bounds .*\d$", row[0])]
    assert len(proved) == 14
    assert all(row[5] == "agrees" and row[4].startswith("direct") for row in proved)


def test_an_output_that_is_no_folder_is_refused_before_any_run(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["paper", "-o", str(tmp_path / "file")]) == 2
    assert "cannot make the folder" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["web-BerkStan.txt.gz", "web-BerkStan.txt"])
def test_the_real_graph_is_used_once_its_file_is_here(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Size(quick=False).graph().synthetic is not None
    (tmp_path / name).touch()
    assert Size(quick=False).graph().synthetic is None
    assert Size(quick=True).graph().synthetic is not None


def references():
    from blockquad.runtime import MPI

    with specimen.specimen_of(read_problem("diffusion2d", TINY), MPI.COMM_WORLD) as tiny:
        model = tiny.run(steps=3)
        return [tiny.trial(model, query).truth for query in (Shifts(SHIFTS), Times(TIMES))]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_direct_references_match_a_dense_eigendecomposition(ranks):
    from blockquad.operators.entries import local_rows

    problem = read_problem("diffusion2d", TINY)
    operator = bq.Diffusion2D(problem.grid, problem.medium)
    matrix, ports = local_rows(operator.matrix()), operator.columns(problem.ports)
    operator.close()
    resolvents = spectral(matrix, ports, [lambda values, s=s: 1 / (values + s) for s in SHIFTS])
    for shifts, times in [references()] if ranks == 1 else on_running_ranks(ranks, references):
        assert np.allclose(shifts, resolvents, rtol=0, atol=1e-12)
        assert np.allclose(times, spectral(matrix, ports, decays(TIMES)), rtol=0, atol=1e-15)


def test_a_longer_run_gives_the_errors_that_a_direct_solve_does(monkeypatch):
    from blockquad.runtime import MPI

    with specimen.specimen_of(read_problem("diffusion2d", TINY), MPI.COMM_WORLD) as tiny:
        model = tiny.run(steps=50)
        direct = tiny.trial(model, Shifts(SHIFTS))
        monkeypatch.setitem(specimen.LARGEST_DIRECT, "diffusion2d", 0)
        longer = tiny.trial(model, Shifts(SHIFTS))
    assert (direct.reference, longer.reference) == ("direct solve", "a run of 50 steps")
    for true, estimated in zip(direct.by_step(), longer.by_step(), strict=True):
        assert 10 < estimated.clear.sum() < 50
        assert np.allclose(estimated.gauss[estimated.clear], true.gauss[estimated.clear], rtol=0.01, atol=0)


def test_anti_gauss_and_its_signs_match_the_dense_matrices(model):
    rules, indefinite = diffusion.anti_gauss(model, 0.02)
    assert 0 < indefinite.sum() < len(indefinite) == 39
    whole, start = reduction_of(model).tridiagonal.matrix().toarray(), reduction_of(model).tridiagonal.inputs()
    for m, (rule, flag) in enumerate(zip(rules, indefinite, strict=True), start=1):
        plain, anti = whole[: 2 * m, : 2 * m], whole[: 2 * m + 2, : 2 * m + 2].copy()
        anti[-2:, :-2] *= np.sqrt(2)
        anti[:-2, -2:] *= np.sqrt(2)
        assert flag == (scipy.linalg.eigvalsh(anti)[0] < 0)
        assert np.allclose(rule, sum(transfer(t, start[: len(t)], [0.02])[0] for t in (plain, anti)) / 2)
    ends = [semidefinite.eigenvalue(model, index) for index in (0, -1)]
    assert np.allclose(ends, scipy.linalg.eigvalsh(whole)[[0, -1]])


def test_the_rate_and_the_step_counts_are_those_of_the_theory(errors):
    assert errors.rate(errors.linear) == pytest.approx(2 * np.arccosh(1 + 2 * 0.021 / 4), rel=0.1)
    steps = int(errors.steps_to(1e-3, errors.gauss))
    assert errors.gauss[steps - 1] <= 1e-3 < errors.gauss[steps - 2]
    assert np.isnan(errors.steps_to(1e-30, errors.gauss))


def test_a_false_claim_is_found_out(errors):
    def verdicts(errors):
        found = claims.ordered("", errors, ""), claims.holds("", errors, ""), claims.own_bound([errors], "")
        return {claim.verdict for claim in found}

    assert verdicts(errors) == {"agrees"}
    assert verdicts(replace(errors, truth=errors.truth * 1.001)) == {"differs"}
    assert claims.holds("", replace(errors, uncertainty=np.array(1e3)), "").verdict == "not measured"
