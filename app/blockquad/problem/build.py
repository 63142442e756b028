"""From a problem to a job's assignment: read its files, and build its operator and ports."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ubc import model_pieces
from blockquad.errors import InputError, warn
from blockquad.grids.cells import DistributedCells
from blockquad.grids.diffusion import Diffusion2D
from blockquad.grids.medium import Medium, distinct_parts, with_air
from blockquad.jobs.assignment import Assignment
from blockquad.networks.graph import Graph, laplacian
from blockquad.networks.readers.edges import read_graph
from blockquad.networks.webgraph import webgraph
from blockquad.operators.base import Operator
from blockquad.operators.distribute import distribute
from blockquad.operators.matrix import MatrixOperator
from blockquad.parallel.collective import collective_closing, collective_errors, on_root
from blockquad.problem.assign import assign
from blockquad.problem.file import MatrixPort, Problem
from blockquad.problem.grid import ModelFile
from blockquad.readers.matrices.detect import split_spec
from blockquad.readers.matrices.read import load_operator_matrix, operator_labels, read_ports
from blockquad.runtime import MPI, PETSc


class _Ports(NamedTuple):
    columns: scipy.sparse.coo_matrix
    names: list[str | None]
    notes: list[str]
    doubts: list[str]
    """Those of the notes that call for a warning."""


@contextmanager
def assignment_of(problem: Problem, comm: MPI.Comm, *, is_dry_run: bool = False) -> Iterator[Assignment]:
    """Collective. The operator is destroyed afterwards, unless a rank may have failed alone."""
    assigned = partial(assign, options=problem.options, provenance=problem.record(), is_dry_run=is_dry_run)
    with collective_closing(ExitStack(), comm) as cleanup:
        if problem.grid is not None:
            operator = _grid_operator(problem, comm)
            cleanup.callback(operator.close)
            yield assigned(operator, problem.ports, problem.receivers, notes=problem.notes)
        else:
            operator, ports, receivers, notes = _file_operator(problem, comm, cleanup)
            for doubt in ports.doubts + receivers.doubts:
                warn(doubt)
            notes += ports.notes + receivers.notes
            names = ports.names + receivers.names
            yield assigned(operator, ports.columns, receivers.columns, names=names, notes=notes)


def _grid_operator(problem: Problem, comm: MPI.Comm) -> Operator:
    if problem.kind == "diffusion2d":
        return Diffusion2D(problem.grid, problem.medium, comm=comm)
    return Maxwell3D(problem.grid, _spread(problem, comm), mu=problem.mu, comm=comm)


def _spread(problem: Problem, comm: MPI.Comm) -> Medium:
    """The medium, with any model files that it only names read onto the ranks."""
    medium = problem.medium
    grid = problem.grid
    read = {}
    assert medium is not None and grid is not None
    what = "resistivity" if medium.resistivity else "conductivity"
    for part in (part for part in distinct_parts(medium) if isinstance(part, ModelFile)):
        try:
            read[id(part)] = cells = DistributedCells(model_pieces(part.path, grid), grid.shape, comm)
            with collective_errors(comm):
                cells.own[...] = with_air(cells.own, medium, cells.planes.start)
        except InputError as error:
            raise InputError(f"{problem.source}: {what}.file: {error}") from None
    parts = medium.background if isinstance(medium.background, tuple) else [medium.background]
    return replace(medium, background=[read[id(part)] for part in parts]) if read else medium


def _file_operator(problem: Problem, comm: MPI.Comm, cleanup: ExitStack) -> tuple[Operator, _Ports, _Ports, list[str]]:
    def load(spec: str, **as_mass: Any) -> PETSc.Mat:
        matrix, remarks = load_operator_matrix(spec, comm, **as_mass)
        cleanup.callback(matrix.destroy)
        notes.extend(f"{os.path.basename(spec)}: {remark}" for remark in remarks)
        return matrix

    notes: list[str] = []
    graph: Any = None
    source = None
    if problem.kind == "matrix":
        matrix = load(source := on_root(comm, lambda: _located(problem)))
        size = matrix.getSize()[0]
    else:
        with collective_errors(comm):
            graph = _graph(problem) if comm.rank == 0 else None
        size, notes = on_root(
            comm, lambda: (graph.nodes, [f"{graph.nodes:,} nodes, {graph.edges:,} edges", *graph.notes])
        )
    ports, receivers = on_root(
        comm, lambda: [_columns(part, size, graph, source) for part in (problem.ports, problem.receivers)]
    )
    if problem.kind == "graph":
        with collective_errors(comm):
            graph = graph and _graph_matrix(problem, graph)
        matrix = distribute(graph, comm)
        graph = None
        cleanup.callback(matrix.destroy)
    if problem.negate:
        matrix.scale(-1.0)
    mass = None if problem.mass is None else load(problem.mass, diagonal=True, size=size, operator=source)
    try:
        operator = MatrixOperator(
            matrix,
            mass=mass,
            comm=comm,
            symmetrise=problem.options.settings.symmetrise,
            is_constructed=problem.kind == "graph" and not problem.adjacency,
        )
    except InputError as error:
        raise InputError(f"{problem.source}: {error}") from None
    cleanup.callback(operator.close)
    return operator, ports, receivers, notes


def _graph_matrix(problem: Problem, graph: Graph) -> scipy.sparse.csr_matrix:
    if problem.adjacency:
        return -graph.adjacency
    usual = "combinatorial" if any(port.pair for port in problem.ports + problem.receivers) else "normalised"
    return laplacian(graph, normalised=(problem.laplacian or usual) == "normalised")


def _located(problem: Problem) -> str:
    """A file that must be obtained first, as that of a shipped problem, may also be in the working folder."""
    spec = str(problem.file)
    if problem.obtain is None:
        return spec
    for candidate in (spec, os.path.basename(spec), os.path.basename(spec).removesuffix(".gz")):
        if os.path.exists(split_spec(candidate)[0]):
            return candidate
    raise InputError(
        f"{problem.source} needs the file {os.path.basename(spec)}, which is not here. {problem.obtain.strip()}"
    )


def _graph(problem: Problem) -> Graph:
    if problem.synthetic is not None:
        return webgraph(**problem.synthetic)
    return read_graph(_located(problem), weighted=problem.weighted, columns=problem.columns)


def _columns(ports: Sequence[MatrixPort], size: int, graph: Graph | None, matrix_file: str | None) -> _Ports:
    labels: Sequence[str] = () if graph is None else graph.labels
    if matrix_file is not None and any(port.file for port in ports):
        labels = operator_labels(matrix_file)
    doubts: list[str] = []
    parts = [scipy.sparse.coo_matrix((size, 0))]
    notes = []
    names: list[str | None] = []
    for port in ports:
        if port.file is not None:
            file = read_ports(port.file, size, labels)
            label = os.path.basename(port.file)
            part = file.matrix
            notes += [f"{label}: {note}" for note in file.notes]
            doubts += [f"{label}: {doubt}" for doubt in file.doubts]
            if part.shape[0] != size == part.shape[1]:
                part = part.T
                if part.shape[1] > 1:
                    notes.append(f"{label}: is {part.shape[1]:,} × {size:,}, so its rows are the ports")
            if part.shape[0] != size:
                hint = "; to list only some nodes, name them in a first column headed 'node'" if labels else ""
                raise InputError(f"the ports of {port.file} have {part.shape[0]:,} rows, but A has {size:,}{hint}")
            several = part.shape[1] > 1 and port.name is not None
            names += [f"{port.name}{index}" if several else port.name for index in range(part.shape[1])]
        elif port.pair is not None and graph is not None:
            part = graph.pairs([(port.pair[0], port.pair[1])])
            names.append(port.name or ":".join(port.pair))
        else:
            row = port.row if graph is None or port.node is None else int(graph.rows([port.node])[0])
            if row is None or row >= size:
                raise InputError(f"there is no row {row}: A has {size:,} rows, counted from 0")
            part = scipy.sparse.coo_matrix((np.ones(1), ([row], [0])), shape=(size, 1))
            names.append(port.name or (str(row) if graph is None else graph.labels[row]))
        parts.append(part)
    return _Ports(scipy.sparse.hstack(parts, format="coo"), names, notes, doubts)
