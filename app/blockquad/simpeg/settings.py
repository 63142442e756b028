"""Which of a simulation's keywords, attributes and solver options are heeded, and the refusal of the others."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from simpeg.electromagnetics import frequency_domain as fdem

from blockquad.api.reduce import reduce
from blockquad.errors import InputError, nearest
from blockquad.grids.medium import MU0

DEFAULT_OPTIONS = {"entry_rtol": 1e-4}
"""A tolerance on the norm alone would heed only the ports' self-terms, which dwarf the data."""
FIXED_PHYSICS = {"mu": MU0, "mui": 1 / MU0, "muMap": None, "muiMap": None, "permittivity": None}
"""Properties of SimPEG's simulations, and the only value that each may have here."""
WITHOUT_EFFECT = {"solver": None, "solver_opts": None, "storeJ": False, "storeInnerProduct": True}
"""Those that say only how SimPEG would compute, and their defaults."""

_SET_BY_THE_SURVEY = ("receivers", "frequencies", "secondary", "shifts", "times", "waveform", "derivative", "mass")
_CONSTANT_RTOL = 1e-6
"""Editions of the physical constants differ by less than this."""
_MISSPELT = 0.8
"""From this likeness on, as difflib measures it, a name is taken for a slip of the pen."""


def check_physics(name: str, value: Any) -> None:
    """Refuse a permeability other than that of free space, and any permittivity."""
    if value is None:
        return
    if name == "permittivity":
        if np.any(value):
            raise InputError("a permittivity is not supported, as there are no displacement currents; leave it out")
    elif FIXED_PHYSICS[name] is None or not is_constant(value, FIXED_PHYSICS[name]):
        raise InputError(
            f"this {name} is not supported: the permeability is that of free space. Leave {name} out, or use "
            "SimPEG's own simulation for a magnetic earth"
        )


def is_constant(value: Any, constant: Any) -> bool:
    """Whether a number, or all of an array, is this physical constant."""
    array = np.asarray(value)
    return array.dtype.kind in "iufc" and np.allclose(array, constant, rtol=_CONSTANT_RTOL, atol=0)


def refuse_lookalike(name: str, known: Collection[str]) -> None:
    """Refuse an unknown name that was surely meant to change the result."""
    if name in _keywords(reduce) and name not in _SET_BY_THE_SURVEY:
        raise InputError(f"the simulation has no {name}; give it in solver_options, as {{{name!r}: ...}}")
    by_lower_case = {one.lower(): one for one in known}
    if close := difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=_MISSPELT):
        raise InputError(f"the simulation has no {name}; did you mean {by_lower_case[close[0]]}?")
    if hasattr(fdem.Simulation3DElectricField, name):
        raise InputError(f"SimPEG's {name} is not supported; leave it out")


def merged_options(given: Any, of_survey: Mapping[str, Any], entry_point: Callable[..., Any]) -> dict[str, Any]:
    """The keywords for `reduce` or `jacobian`. Arrays are copied, so that a later change to them shows."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"solver_options must be a dict of keywords of reduce, not a {type(given).__name__}")
    known = [name for name in _keywords(entry_point) if name not in _SET_BY_THE_SURVEY]
    for name, value in given.items():
        if name in _SET_BY_THE_SURVEY:
            if name not in of_survey or not np.array_equal(value, of_survey[name]):
                raise InputError(f"solver_options cannot set {name}, as the survey says what is computed; leave it out")
        elif name not in known:
            advice = "it needs forward_only=True" if name in _keywords(reduce) else nearest(str(name), known)
            raise InputError(f"solver_options cannot have {name!r}; {advice}")
    copies = {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in given.items()}
    if given.get("steps") is not None:  # Only a run with a tolerance can leave couplings out.
        copies.setdefault("couplings", "all")
    return {**DEFAULT_OPTIONS, **of_survey, **copies}


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]
