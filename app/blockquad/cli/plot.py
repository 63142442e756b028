"""Draw the convergence, the response or the medium of a saved model."""

from __future__ import annotations

import argparse

from blockquad.api.load import load
from blockquad.cli import points
from blockquad.plots import canvas
from blockquad.plots.figure import HEIGHTS, plot
from blockquad.storage.atomic import check_beside_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", help="a file that `blockquad run` wrote; by default the sweep spans the run's points")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="ends in .png, .svg or .pdf")
    parser.add_argument("--panel", choices=HEIGHTS, help="draw only this; by default, all that apply")
    parser.add_argument("--entries", metavar="LIST", help="the response's curves, as RECEIVER:SOURCE with commas")
    parser.add_argument("--section", metavar="AXIS=AT", help="where to cut the sensitivities, such as z=-100")
    points.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    canvas.format_of(arguments.output)
    check_beside_model(arguments.output, "-o", arguments.result)
    model = load(arguments.result)
    asked = points.given(arguments)
    name = model.info.get("source", arguments.result)
    figure = plot(
        model, panel=arguments.panel, entries=arguments.entries, section=arguments.section, name=name, **asked
    )
    with canvas.style():
        canvas.write(figure, arguments.output)
    print(f"saved {arguments.output}")
    return 0
