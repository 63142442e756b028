"""Build a `Response`: an answer with its bound, and the paper's other rules, which are computed only when asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import StieltjesFunction
from blockquad.quadrature.queries import Shifts, Times
from blockquad.quadrature.reduction import Function, Reduction
from blockquad.quadrature.response import Response

Question = Callable[[Reduction], Enclosure | str]
"""Gives a model's answer, or why it has no bound."""


def response_to(reduction: Reduction, query: Shifts | Times) -> Response:
    """The resolvent at some shifts, or the exponential at some times."""
    answer = reduction.answer(query)

    def anti_gauss() -> np.ndarray:
        rule = answer.gauss.copy()  # At a singular point all the rules are the same.
        regular = query.regular_part()
        if len(regular.points):
            function = _resolvent if isinstance(regular, Shifts) else _exponential
            values = reduction.anti_gauss([partial(function, point) for point in regular.points], regular)
            rule[~query.is_singular()] = regular.real_at_real_shifts(values) if isinstance(regular, Shifts) else values
        return rule

    return _response(reduction, answer, anti_gauss, lambda model: model.answer(query))


def response_of_function(reduction: Reduction, phi: Function) -> Response:
    """Bᵀφ(A)B, at one point. Only a Stieltjes function has a bound."""

    def anti_gauss() -> np.ndarray:
        return reduction.anti_gauss([phi])

    def question(model: Reduction) -> Enclosure | str:
        if isinstance(phi, StieltjesFunction):
            return model.stieltjes(phi)
        return "no bound is known for an arbitrary function"

    answer = question(reduction)
    if isinstance(answer, Enclosure):
        return _response(reduction, answer, anti_gauss, question)
    return replace(_response(reduction, _without_bound(reduction, phi), anti_gauss, question), reason=answer)


def _without_bound(reduction: Reduction, phi: Function) -> Enclosure:
    gauss = reduction.gauss().apply(phi)[None]
    radau_rule = reduction.radau()
    radau = gauss * np.nan if radau_rule is None else radau_rule.apply(phi)[None]
    unknown = np.full(gauss.shape, np.inf)
    return Enclosure(gauss, gauss, radau, unknown[:, 0, 0], unknown, unknown, unknown[:, :, 0])


def _response(
    reduction: Reduction, answer: Enclosure, anti_gauss: Callable[[], np.ndarray], question: Question
) -> Response:
    def tail() -> np.ndarray:
        twin = reduction.with_tail()
        with_tail = None if twin is None else question(twin)
        return with_tail.radau if isinstance(with_tail, Enclosure) else answer.centre

    estimate = reduction.estimate(answer)
    has_anti_gauss = reduction.shape.steps > 1
    return Response(
        estimate.value,
        estimate.error,
        estimate.entry_error,
        estimate.reason,
        answer.gauss,
        answer.radau,
        anti_gauss if has_anti_gauss else answer.gauss.copy,
        tail,
    )


def _resolvent(shift: complex, eigenvalues: np.ndarray) -> np.ndarray:
    return 1 / (eigenvalues + shift)


def _exponential(time: float, eigenvalues: np.ndarray) -> np.ndarray:
    return np.exp(-time * eigenvalues)
