"""What all figures share: the style, users' names as plain text, and the writing of the file."""

from __future__ import annotations

import textwrap
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blockquad.errors import InputError
from blockquad.storage.atomic import PathLike, replacing

BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY = COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#000000", "#8C8C8C"),
)
"""Okabe and Ito's colours, which the colour-blind can tell apart, with grey for their pale yellow."""
FORMATS = ("png", "svg", "pdf")


def style() -> AbstractContextManager[Any]:
    """Make and write figures inside this. It sets aside the user's matplotlibrc, which might send names to TeX."""
    ours = {
        "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
        "axes.titlesize": 10,
        "font.size": 9,
        "grid.alpha": 0.3,
        "legend.fontsize": 8,
        "legend.title_fontsize": 8,
        "lines.linewidth": 1.3,
        "svg.fonttype": "none",
    }
    return matplotlib.style.context(["default", ours])


def blank(width: float, height: float) -> Figure:
    """In inches."""
    return Figure(figsize=(width, height), constrained_layout=True)


def literal(name: str, *, longest: int = 24) -> str:
    """A user's name, shortened, and kept from being read as mathematics or from breaking an SVG file."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return (name if len(name) <= longest else name[: longest - 1] + "…").replace("$", r"\$")


def positive(values: np.ndarray) -> np.ndarray:
    """With NaN, which leaves a gap in a curve, for whatever a logarithmic axis cannot show."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def remark(axes: Axes, text: str) -> None:
    box = {"facecolor": "white", "edgecolor": GREY, "alpha": 0.85}
    axes.text(0.5, 0.5, textwrap.fill(text, 34), transform=axes.transAxes, ha="center", va="center", size=8, bbox=box)


def format_of(path: PathLike) -> str:
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in FORMATS:
        raise InputError(f"cannot tell the format of {path} from its name; end it in .png, .svg or .pdf")
    return ending


def write(figure: Figure, path: PathLike, *, dpi: int = 130) -> None:
    ending = format_of(path)
    with replacing(path) as partial:
        figure.savefig(partial, format=ending, dpi=dpi)
