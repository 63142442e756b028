"""Write a saved model as state-space matrices, poles and residues, or Stieltjes parameters."""

from __future__ import annotations

import argparse

from blockquad.api.load import load
from blockquad.errors import InputError
from blockquad.model import reduction_of
from blockquad.quadrature.realisation import FORMS
from blockquad.storage import export
from blockquad.storage.atomic import check_beside_model
from blockquad.wording import counted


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
        arrays = model.export(arguments.output, form=arguments.form)
    except InputError as error:
        advice = " (--steps truncates it)" if "truncat" in str(error) else ""
        raise InputError(f"{arguments.result}: {error}{advice}") from None
    numbers = {name: array for name, array in arrays.items() if name not in ("inputs", "outputs", "mu", "electric")}
    shapes = ", ".join(f"{name} {'x'.join(map(str, array.shape))}" for name, array in numbers.items())
    if len(arrays["outputs"]) < len(model.names):
        print("note: the Stieltjes parameters leave out the passive receivers")
    if "mu" in arrays:
        print("note: this is F(s), not the fields in SI; `mu` and `electric` in the file convert it")
    if reduction_of(model).is_indefinite:
        print("note: A is not positive semidefinite, so the exported model is unstable")
    print(f"saved {arguments.output}: the Gauss rule of {counted(model.steps, 'step')}, as {shapes}")
    return 0
