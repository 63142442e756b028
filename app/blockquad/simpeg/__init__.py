"""A SimPEG simulation that blockquad computes, for SimPEG's own regularisation and optimisers to drive."""

try:
    import simpeg  # noqa: F401
except ImportError as error:
    raise ImportError(f"blockquad.simpeg needs SimPEG; install the extra `simpeg` ({error})") from None

from blockquad.simpeg.simulation import Simulation

__all__ = ["Simulation"]
