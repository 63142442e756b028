"""The keywords that `reduce`, `fields` and `jacobian` share, defined once. The docstring of `reduce` explains them.

Their defaults and their checks are those of the classes that they go to: `Options` and `Control`.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from blockquad.em.responses.request import Request
from blockquad.em.survey.waveform import Waveform
from blockquad.jobs.control import Control, Listener
from blockquad.krylov.settings import Settings
from blockquad.options import Options
from blockquad.storage.atomic import PathLike

EntryPoint = TypeVar("EntryPoint", bound=Callable[..., Any])


class CommonKeywords(TypedDict, total=False):
    shifts: ArrayLike | None
    times: ArrayLike | None
    frequencies: ArrayLike | None
    waveform: str | Waveform | None
    derivative: bool
    secondary: bool
    rtol: float | None
    atol: float
    entry_rtol: float | None
    entry_atol: float | None
    steps: int | None
    max_steps: int
    pole: float | str | None
    pole_solver: str
    lowest: float | str | None
    couplings: str | np.ndarray
    enrich: int
    seed: int
    output: PathLike | None
    resume: bool
    checkpoint_seconds: float | None
    wall_time: float | str | None
    progress: Listener
    stop: Callable[[], bool] | None


class Keywords(CommonKeywords, total=False):
    """With those that `jacobian` has no use for, since it always has a grid and a pole."""

    symmetrise: bool
    kernel: str


def spelling_out(keywords: type) -> Callable[[EntryPoint], EntryPoint]:
    """Make `help` and `inspect` show each keyword with its type and its default, in place of `**keywords`."""
    defaults = {
        field.name: field.default
        for kind in (Request, Settings, Options, Control)
        for field in dataclasses.fields(kind)
    }
    spelled_out = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name], annotation=_text_of(hint))
        for name, hint in keywords.__annotations__.items()
    ]

    def decorate(function: EntryPoint) -> EntryPoint:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        function.__signature__ = signature.replace(parameters=[*own, *spelled_out])  # type: ignore[attr-defined]
        return function

    return decorate


def check_known(function: str, given: Mapping[str, Any], keywords: type) -> None:
    """Raise what Python would, if the keywords were written out."""
    for name in given:
        if name not in keywords.__annotations__:
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")


def checked(given: Mapping[str, Any]) -> tuple[Options, Control]:
    control_names = {field.name for field in dataclasses.fields(Control)}
    control = Control(**{name: value for name, value in given.items() if name in control_names})
    options = Options.of(**{name: value for name, value in given.items() if name not in control_names})
    return options, control


def _text_of(hint: Any) -> str:
    """A TypedDict keeps its annotations as forward references."""
    return str(getattr(hint, "__forward_arg__", hint))
