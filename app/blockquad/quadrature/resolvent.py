"""The error bound of polynomial Lanczos: F(s) = Bᵀ(A + sI)⁻¹B at any shifts off the negative real axis.

For a real s, F lies between the Gauss and the Gauss-Radau rule, as the paper proves. For a complex s it lies in a
matrix ball. The value is the centre of that ball, and the bound is its radius plus an estimate of the rounding.
Equation numbers such as (M4) are those of docs/method.md.

    F_m      the Gauss rule after m steps. `Fraction` computes it, together with Y and S.
    Y        the residual of the m-step solution, in the next Lanczos block
    S(s)     the Schur complement that the m steps subtract from the next pivot
    ν        the fixed node of the Gauss-Radau rule, just below 0
    Δ        (s + ν)I + S(−ν) − S(s)
    Γ        the unknown effect of the steps not taken: F − F_m = Yᵀ(Δ + Γ)⁻¹Y
    ψ        arg(s + ν)/2. All that is known of Γ is Re(e^(−iψ)Γ) ⪰ 0.
    Z        [Re(e^(−iψ)Δ)]^(−½)Y, with a column Zⱼ for each port

There are k shifts, p ports and q passive receivers. The first axis of every array runs over the shifts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blockquad.quadrature.enclosure import Enclosure, outer, spectral_norm, symmetrise_ports
from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.node import Node
from blockquad.quadrature.tridiagonal import Step, Tridiagonal

COMPLEX_STEP = 1e-30
"""A real shift gets an imaginary part of this relative size. It changes no digit, and −Im F/Im s becomes −F′(s)."""
CLEARANCE = 4
"""A shift has a bound only if its distance from the spectrum is this many times the rounding of the factorisation."""
NEGLIGIBLE = 1e-3
"""More steps are of no use to a shift once its truncation bound is this share of its rounding bound."""
FEW_SHIFTS = 8
"""With no more shifts than this, a check for finished shifts costs more than it saves."""
STEPS_BETWEEN_CHECKS = 16
"""At least. Later the checks are a third of the steps so far apart."""

IsEnough = Callable[[Enclosure, np.ndarray], np.ndarray]
"""Given the enclosure at some shifts, and their places among all the shifts: which of them need no more steps."""


class Sweep:
    """F at fixed shifts, following T step by step. `node` may be replaced by a later one of the same depth."""

    def __init__(self, tridiagonal: Tridiagonal, shifts: np.ndarray, node: Node) -> None:
        self.tridiagonal = tridiagonal
        self.node = node
        is_real = np.abs(shifts.imag) < COMPLEX_STEP * shifts.real
        shifts = np.where(is_real, shifts.real * complex(1, COMPLEX_STEP), shifts)
        depth = node.depth if np.isfinite(node.depth) else tridiagonal.span  # With no node, any finite depth will do.
        self.fraction = Fraction(
            tridiagonal.r0[:, : tridiagonal.ports],
            np.append(depth, shifts).astype(complex),
            receivers=len(tridiagonal.receiver_norms),
            lowest=tridiagonal.lowest,
        )
        """Its shift 0 is −ν, which gives S(−ν). The caller's shifts follow."""

    def after(self, steps: int) -> Enclosure:
        """The enclosure after this many steps, which must not be fewer than at the last call."""
        self._advance_to(steps)
        return self.enclosure()

    def anti_gauss(self, steps: int) -> np.ndarray:
        """The averaged anti-Gauss rule that this many steps give. Call it before `after` for the same count."""
        self._advance_to(steps - 1)
        return self.fraction.anti_gauss(self.tridiagonal.steps[steps - 1])[1:]

    def finish(self, enough: IsEnough | None = None) -> Enclosure:
        """The enclosure after all of T's steps. This uses the sweep up.

        Now and then the shifts that have reached the level of rounding leave, so that easy shifts cost little. So do
        those for which `enough` is true.
        """
        all_steps = len(self.tridiagonal.steps)
        remaining = np.arange(len(self.fraction.shifts) - 1)
        steps = STEPS_BETWEEN_CHECKS if len(remaining) > FEW_SHIFTS else all_steps
        parts = []
        places = []
        while True:
            enclosure = self.after(steps)
            is_done = _is_at_rounding_level(enclosure) | (steps >= all_steps)
            if enough is not None and not is_done.all():
                is_done |= enough(enclosure, remaining)
            parts.append(enclosure[is_done])
            places.append(remaining[is_done])
            if is_done.all():
                return Enclosure.joined(parts, places)
            self.keep(~is_done)
            remaining = remaining[~is_done]
            steps += max(STEPS_BETWEEN_CHECKS, steps // 3)

    def advance(self, step: Step) -> None:
        """Add one level to the fraction."""
        self.fraction.advance(step)

    def keep(self, which: np.ndarray) -> None:
        """Go on with the chosen shifts only."""
        self.fraction.keep(np.append(True, which))

    @np.errstate(all="ignore")
    def enclosure(self) -> Enclosure:
        """F with its bounds, after the steps so far. They are inf where rounding could put −s in the spectrum."""
        fraction = self.fraction
        ports = self.tridiagonal.ports
        depth = self.node.depth
        s = fraction.shifts[1:]
        y = fraction.residual[1:, :, :ports]

        distance = np.where(s.real > 0, np.abs(s), np.abs(s.imag)) - depth  # from −s to the spectrum, at least
        has_bound = distance > np.maximum(depth, CLEARANCE * self.tridiagonal.rounding * fraction.growth[1:])
        has_bound &= np.isfinite(fraction.schur[1:]).all(axis=(1, 2))

        # Δ of (M3). A shift with no bound gets harmless numbers, so that LAPACK does not fail on it.
        s_plus_nu = np.where(has_bound, s - depth, 1)
        identity = np.eye(y.shape[1])
        delta = s_plus_nu[:, None, None] * identity + (fraction.schur[0].real - fraction.schur[1:])
        delta = np.where(has_bound[:, None, None], (delta + delta.swapaxes(1, 2)) / 2, identity)

        # Z of (M5). In exact arithmetic no eigenvalue of Re(e^(−iψ)Δ) is below |s + ν|·cos ψ.
        phase = np.sqrt(s_plus_nu / np.abs(s_plus_nu)).conj()[:, None, None]  # e^(−iψ)
        eigenvalues, eigenvectors = np.linalg.eigh((phase * delta).real)
        least_eigenvalue = (phase[:, 0, 0] * s_plus_nu).real
        has_bound &= (eigenvalues > least_eigenvalue[:, None] / 2).all(axis=1)
        z = eigenvectors.swapaxes(1, 2) @ y / np.sqrt(np.abs(eigenvalues))[:, :, None]

        gauss = fraction.gauss[1:].copy()
        centre = gauss.copy()
        centre[has_bound, :ports] += (phase / 2 * z.swapaxes(1, 2) @ z)[has_bound]  # (M5)
        radau = gauss.copy()
        y_bounded = y[has_bound]
        radau[has_bound, :ports] += y_bounded.swapaxes(1, 2) @ np.linalg.solve(delta[has_bound], y_bounded)  # (M3)
        radau[~has_bound] = np.nan
        for rule in (centre, gauss, radau):
            symmetrise_ports(rule)

        z_lengths = np.linalg.norm(z, axis=1)
        chi = self.tridiagonal.receiver_norms / np.sqrt(least_eigenvalue)[:, None]  # χ of (M14)
        radius, entry_radius = truncation_bound(z, z_lengths, chi)
        solution_lengths = _solution_lengths(s, centre, gauss, radau, z_lengths)
        receiver_lengths = self.tridiagonal.receiver_norms / distance[:, None]
        entry_rounding = self.rounding_bound(solution_lengths, receiver_lengths)
        diagonal_bound = np.hstack([_diagonal(np.abs(centre) + entry_radius + entry_rounding), chi**2])
        for bound in (radius, entry_radius, entry_rounding, diagonal_bound):
            bound[~has_bound] = np.inf
        return Enclosure(centre, gauss, radau, radius, entry_radius, entry_rounding, diagonal_bound)

    def rounding_bound(self, solution_lengths: np.ndarray, receiver_lengths: np.ndarray) -> np.ndarray:
        """k×(p+q)×p; (M8). A change E in A moves entry jk by xⱼᵀExₖ, where xⱼ = (A + sI)⁻¹bⱼ.

        The arguments are ‖xⱼ‖ for the ports, and upper bounds on it for the passive receivers.
        """
        scale = np.maximum(self.tridiagonal.span, self.fraction.growth[1:]) + np.abs(self.fraction.shifts[1:])
        change = self.tridiagonal.rounding * scale + (self.node.deflation_error + self.node.measured_error)  # ‖E‖
        return change[:, None, None] * outer(np.hstack([solution_lengths, receiver_lengths]), solution_lengths)

    def _advance_to(self, steps: int) -> None:
        with np.errstate(all="ignore"):
            for step in self.tridiagonal.steps[self.fraction.levels : steps]:
                self.advance(step)


def enclose(tridiagonal: Tridiagonal, shifts: np.ndarray, node: Node, *, enough: IsEnough | None = None) -> Enclosure:
    """F at the shifts, with its bounds, after all of T's steps or as many as are `enough`."""
    return Sweep(tridiagonal, shifts, node).finish(enough)


def truncation_bound(z: np.ndarray, z_lengths: np.ndarray, chi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error from stopping after m steps, in the 2-norm and for each entry.

    It is ½‖Zⱼ‖‖Zₖ‖ between two ports, by (M6), and χⱼ‖Zₖ‖ for a passive receiver, by (M14).
    """
    z_norm = spectral_norm(z)
    in_norm = np.hypot(z_norm / 2, np.linalg.norm(chi, axis=1)) * z_norm
    by_entry = outer(np.hstack([z_lengths / 2, chi]), z_lengths)
    return in_norm, by_entry


def _solution_lengths(
    s: np.ndarray, centre: np.ndarray, gauss: np.ndarray, radau: np.ndarray, z_lengths: np.ndarray
) -> np.ndarray:
    """k×p; ‖xⱼ‖ for xⱼ = (A + sI)⁻¹bⱼ, from ‖xⱼ‖² = −Im Fⱼⱼ/Im s."""
    by_rules = np.maximum(np.abs(_diagonal(gauss).imag), np.abs(_diagonal(radau).imag))
    # Left of the imaginary axis the two rules say little, and F may lie anywhere in its ball.
    by_ball = np.abs(_diagonal(centre).imag) + z_lengths**2 / 2
    imaginary_parts = np.where(s.real[:, None] < 0, by_ball, by_rules)
    return np.sqrt(imaginary_parts / np.abs(s.imag)[:, None])


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _is_at_rounding_level(enclosure: Enclosure) -> np.ndarray:
    is_negligible = enclosure.entry_radius <= NEGLIGIBLE * enclosure.entry_rounding
    return np.isfinite(enclosure.radius) & is_negligible.all(axis=(1, 2))
