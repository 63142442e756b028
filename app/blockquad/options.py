"""The mathematical options of a run, as a call or a problem file gives them. This starts neither MPI nor PETSc."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from typing import Any

from blockquad.em.responses.request import Request
from blockquad.em.survey.grouping import check_couplings, name_of
from blockquad.krylov.settings import Settings

SURVEY_RTOL = 1e-4
"""The default for secondary fields, waveforms and gates, which are many decades below the DC field."""


@dataclass(frozen=True)
class Options:
    request: Request
    """What is wanted."""
    settings: Settings
    """How accurately, and by what means."""
    couplings: Any = "auto"
    resumes_groups: bool = False
    """Whether the run goes on from a checkpoint that has only some of the couplings."""

    @classmethod
    def of(cls, *, couplings: Any = "auto", **keywords: Any) -> Options:
        """Check these keywords of `reduce`. Each goes to the part that has a field of its name."""
        request_names = {field.name for field in dataclasses.fields(Request)}
        settings = Settings(**{name: value for name, value in keywords.items() if name not in request_names})
        check_couplings(couplings)
        request = Request(**{name: value for name, value in keywords.items() if name in request_names})
        if request.secondary or request.needs_signal:
            settings = replace(settings, default_rtol=SURVEY_RTOL, answers_cancel=bool(request.secondary))
        return cls(request, settings, couplings)

    @property
    def has_automatic_couplings(self) -> bool:
        return name_of(self.couplings) == "auto"

    def for_fields(self) -> Options:
        return replace(self, couplings="all") if self.has_automatic_couplings else self

    def for_sensitivities(self) -> Options:
        return replace(self, settings=self.settings.for_sensitivities())
