"""Write a saved model as state-space matrices, poles and residues, or Stieltjes parameters."""

from __future__ import annotations

import argparse

import numpy as np

from blockquad.errors import InputError
from blockquad.formats import export
from blockquad.formats.atomic import check_beside_model
from blockquad.formats.result import load
from blockquad.quadrature import realisation

FORMS = {
    "state-space": realisation.state_space,
    "poles": realisation.poles_and_residues,
    "stieltjes": realisation.stieltjes_parameters,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", help="a file that `blockquad run` wrote")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="ends in .npz or .mat")
    parser.add_argument("--form", choices=FORMS, default="state-space", help="state-space by default")
    parser.add_argument("--steps", type=int, metavar="M", help="truncate the model to its first M steps")


def execute(arguments: argparse.Namespace) -> int:
    export.format_of(arguments.output)
    check_beside_model(arguments.output, "-o", arguments.result)
    model = load(arguments.result)
    if arguments.steps is not None:
        model = model.truncated(arguments.steps)
    try:
        arrays = FORMS[arguments.form](model)
    except InputError as error:
        advice = " (--steps truncates it)" if "truncat" in str(error) else ""
        raise InputError(f"{arguments.result}: {error}{advice}") from None
    shapes = ", ".join(f"{name} {'x'.join(map(str, array.shape))}" for name, array in arrays.items())

    ports = model._tridiagonal.ports
    rows = ports if arguments.form == "stieltjes" else len(model.names)
    arrays |= {"inputs": np.array(model.names[:ports], str), "outputs": np.array(model.names[:rows], str)}
    if (medium := model._medium) is not None:
        arrays |= {"mu": np.array(medium.mu), "electric": medium.electric[:rows]}
    export.write(arguments.output, arrays)

    if rows < len(model.names):
        print("note: the Stieltjes parameters leave out the passive receivers")
    if medium is not None:
        print("note: this is F(s), not the fields in SI; `mu` and `electric` in the file convert it")
    if model._node.negative_eigenvalue:
        print("note: A is not positive semidefinite, so the exported model is unstable")
    print(f"saved {arguments.output}: the Gauss rule of {model.steps:,} step{'s' * (model.steps != 1)}, as {shapes}")
    return 0
