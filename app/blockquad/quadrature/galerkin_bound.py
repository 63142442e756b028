"""The error bound of a shift-and-invert run. It allows for the measured errors of the run's linear solves.

This file turns the Galerkin solutions into a value for F(s) = Bᵀ(A + sM)⁻¹B and a bound on its error. It follows the
theorem in docs/pole.md, whose equation numbers it cites. A and M are real, symmetric and semidefinite, s₀ is positive,
G is definite, and V is orthonormal in G. The bound on an entry is the sum of three parts:

    truncation_bound    from stopping after m steps; it falls with more steps
    solve_error_bound   from the errors of the solves; it stays
    rounding_bound      from rounding; it stays

The first two are proved, given the bounds δ, which the run takes from the solves' residuals. What is added for
rounding, also within ε, is a first-order estimate. An `Enclosure` holds the first part as its radius. Its
`entry_rounding` is all that more steps cannot remove, which is the sum of the other two.

The idea: the error is rᵀS⁻¹r, for the residual r and the Schur complement S outside the basis. S is not known, but a
lower bound P on it is. So the error is bounded by the length of r, measured with P⁻¹.

    s₀, ζ, c   the pole, the scaled shift ζ = s/s₀, and c = ζ − 1
    W, G       W = s₀M and G = A + W, so that A + sM = G + cW
    V          the run's basis, with m + 1 blocks. The solution lies in the first m.
    T          VᵀWV on the first m blocks, whose number of columns is the order
    θᵢ, β      the eigenvalues of T, and the coupling of block m + 1 to its eigenvectors
    pivots     1 + cθᵢ, which is the projected A + sM in those eigenvectors
    ψ, κ       ψ = arg(ζ)/2 and κ = min(1, |ζ|)
    P₁, P₂     lower bounds on Re(e^(−iψ)S), on block m + 1 and beyond it
    Ω, τ       what each eigenvector adds to P₁, and the share of that which is left after inexact solves
    δ, εⱼ      bounds on the errors of the solves, and on the part of output j's residual that they cause
    Zⱼ         the known part of output j's residual, which lies along block m + 1, times P₁^(−½)
    ηⱼ         εⱼ/√P₂, which stands for the rest of that residual
    ξⱼ         √(‖Zⱼ‖² + ηⱼ²)
    χⱼ         a passive receiver's error for each unit of a port's ξ

A *port* is a column of B. A *receiver* is a further row of F, which only observes. An *output* is either. *Active*
outputs are columns of the first block, and have a residual; the ports come first. The other outputs are *passive*.
In an array's shape, k is the number of shifts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blockquad.quadrature.enclosure import Enclosure, outer, spectral_norm, symmetrise_ports
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.ritz import RitzForm, Solutions
from blockquad.quadrature.tridiagonal import ROUNDING

LEAST_KAPPA = 1e-300
"""Keeps κ positive where the margins for rounding exceed it. Such a shift gets no bound."""
LARGEST_GAIN = 1e10
"""Ωᵢ is cut to this many times κ, so that one huge term does not hide the others in P₁. A smaller Ωᵢ is safe."""
CLEARANCE = 4
"""A shift has a bound only if κ·cos ψ is this many times what rounding may change in it."""
DIAGONAL_SAFETY = 1.01
"""Covers the rounding of the bound on an output's response to itself."""


class SchurBound:
    """The lower bounds P₁ and P₂ of (P6), at each shift.

    They use one end of the spectrum [0, 1] of G⁻¹W: the end 0 if |ζ| ≥ 1, and else the end 1. Each end is moved
    outwards by the margin that rounding needs.
    """

    def __init__(self, model: RitzForm, solutions: Solutions) -> None:
        zeta = solutions.zeta[:, None]
        modulus = np.abs(zeta)
        c = zeta - 1
        is_above_pole = modulus >= 1
        margin = np.where(is_above_pole, model.margin_below_zero, model.margin_above_one)
        kappa = (np.minimum(1, modulus) - np.abs(1 - modulus) * margin).clip(LEAST_KAPPA)

        # (P5). `gaps` are the distances of the θᵢ from the moved end, and `pivot_at_end` is 1 + cθ at that end.
        gaps = np.where(is_above_pole, model.theta, 1 - model.theta) + margin
        pivot_at_end = np.where(is_above_pole, 1 - c * margin, zeta + c * margin)
        from_known_end = np.abs(1 - modulus) * np.abs(pivot_at_end) ** 2 / gaps
        omega = (kappa * np.abs(c) ** 2 + from_known_end) / np.abs(solutions.pivots) ** 2
        tau = _discount_for_solve_errors(model, kappa, omega)

        # (P6)
        eigenvalues, eigenvectors = np.linalg.eigh(_on_last_block(model, tau * omega))
        cos_psi = _half_angle_phase(solutions.zeta).real[:, None]
        p1_eigenvalues = cos_psi * (kappa + eigenvalues.clip(0))

        self.kappa_cos = (cos_psi * kappa)[:, 0]
        """k; κ·cos ψ, which is 2P₂."""
        self.z = solutions.residuals @ eigenvectors / np.sqrt(p1_eigenvalues)[:, None]
        """k × active outputs × width of block m + 1; the Zⱼ of (P7), in the eigenvectors of P₁."""
        self._model = model
        self._zeta = zeta
        self._is_above_pole = is_above_pole
        self._tau = tau
        self._gaps = gaps
        self._pivots = solutions.pivots

    def radau_complement(self) -> np.ndarray:
        """S on block m + 1, for the Gauss-Radau rule that has its fixed nodes at the same end of the spectrum."""
        c = self._zeta - 1
        numerators = np.where(self._is_above_pole, c, -self._zeta * c)
        coupled = _on_last_block(self._model, self._tau * numerators / (self._gaps * self._pivots))
        pivot_at_end = np.where(self._is_above_pole, 1, self._zeta)  # with no margin, since no bound rests on this
        return coupled + pivot_at_end[:, None] * np.eye(coupled.shape[1])


def _discount_for_solve_errors(model: RitzForm, kappa: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """τᵢ in [0, 1], the share of each Ωᵢ that P₁ may keep (step 4 of the proof).

    Inexact solves couple the basis to the space beyond block m + 1. The discount pays for that with half of κ there.
    """
    # Ωᵢδᵢ² is kept below κ, so that one badly solved eigenvector does not cost all the others their share.
    largest_omega = kappa * np.minimum(LARGEST_GAIN, 1 / model.ritz_solve_errors**2)
    cut = np.minimum(1, largest_omega / omega)
    # Two bounds on Λ, the squared norm of that coupling in the weights Ω: by columns of V, and by eigenvectors.
    by_columns = np.sqrt((cut * omega) @ (model.ritz_vectors**2).T) @ model.solve_errors
    by_eigenvectors = (cut * omega) @ model.ritz_solve_errors**2
    coupling = np.minimum(by_columns**2, by_eigenvectors)
    return np.nan_to_num(cut * kappa / (kappa + 2 * coupling[:, None]))  # τ = 0 is always safe.


def _on_last_block(model: RitzForm, weights: np.ndarray) -> np.ndarray:
    """β·diag(weights)·βᵀ at each shift. A weight that is not finite counts as 0."""
    finite = np.nan_to_num(weights, posinf=0, neginf=0)
    return (model.beta * finite[:, None]) @ model.beta.T


def _half_angle_phase(zeta: np.ndarray) -> np.ndarray:
    """e^(iψ). Near the negative axis the cosine of half the angle would lose its digits; the square root does not."""
    return np.sqrt(zeta / np.abs(zeta) + 0j)


class SolutionSizes(NamedTuple):
    """The sizes of each solution x = Vy, which scale its rounding errors. All but the first are k × outputs."""

    coordinates: np.ndarray
    """k × outputs × order; |y| in the stored columns of V."""
    magnitudes: np.ndarray
    """â of (P12), which is at least √(|x|ᵀ|G||x|): the G-norm that x would have if no terms cancelled."""
    flux_magnitudes: np.ndarray
    """f̂ of (P12), the size of the terms that are rounded in Gx. It is less than â if A is applied as DᵀKD.

    The rounding of xⱼᵀGxₖ goes with the magnitude of one solution times the flux magnitude of the other.
    """
    mass_magnitudes: np.ndarray
    """ŵ of (P12). The rounding of c·xⱼᵀWxₖ goes with the product of two of these."""
    lengths: np.ndarray
    """‖x‖ in the norm of G."""
    eigensolver_errors: np.ndarray
    """The residual that the rounding of T's eigenvalues and eigenvectors leaves."""


def _solution_sizes(model: RitzForm, solutions: Solutions) -> SolutionSizes:
    projection = model.projection
    order = projection.order
    modulus = np.abs(solutions.zeta)[:, None]
    c_modulus = np.abs(solutions.zeta - 1)[:, None]
    coordinates = np.abs(solutions.y @ model.ritz_vectors.T)
    lengths = np.linalg.norm(solutions.y, axis=2)
    column_masses = np.sqrt(np.abs(np.diag(projection.mass))[:order])
    return SolutionSizes(
        coordinates=coordinates,
        magnitudes=coordinates @ projection.magnitudes[:order],
        flux_magnitudes=coordinates @ projection.flux_magnitudes[:order],
        mass_magnitudes=np.sqrt(1 + modulus) * (coordinates @ column_masses),
        lengths=lengths,
        eigensolver_errors=ROUNDING * (1 + c_modulus * model.theta.max(initial=0)) * lengths,
    )


def _unknown_residual(model: RitzForm, solutions: Solutions, sizes: SolutionSizes) -> np.ndarray:
    """k × active outputs; εⱼ of (P4), to which the rounding of the known part r₁ is added."""
    projection = model.projection
    order = projection.order
    modulus = np.abs(solutions.zeta)[:, None]
    c_modulus = np.abs(solutions.zeta - 1)[:, None]

    block_magnitude = np.linalg.norm(projection.magnitudes[order:])
    block_flux_magnitude = np.linalg.norm(projection.flux_magnitudes[order:])
    in_gram = block_magnitude * sizes.flux_magnitudes + block_flux_magnitude * sizes.magnitudes
    block_mass_magnitude = np.sqrt(1 + modulus)  # ŵ of a vector of unit length
    in_mass = block_mass_magnitude * sizes.mass_magnitudes
    in_outputs = projection.output_magnitudes[: model.output_count, order:].sum(axis=1)
    rounding = projection.rounding * (in_gram + in_mass) + sizes.eigensolver_errors + projection.rounding * in_outputs

    from_solves = c_modulus * (sizes.coordinates @ model.solve_errors)  # |c|·Σᵢ δᵢ|yᵢⱼ|
    from_first_solves = projection.start_errors  # δ₀ⱼ, of G⁻¹B
    return from_first_solves + (rounding + from_solves)[:, : projection.active]


def _passive_sensitivity(projection: Projection, zeta: np.ndarray, kappa_cos: np.ndarray) -> np.ndarray:
    """k × passive outputs; χⱼ of (P10)."""
    norm_in_g_inverse, norm_in_w_inverse = projection.receiver_norms[:, projection.active - projection.ports :]
    by_g = norm_in_g_inverse / np.sqrt(kappa_cos)[:, None]
    by_w = norm_in_w_inverse * np.sqrt(np.minimum(1, 1 / np.abs(zeta)[:, None]) / kappa_cos[:, None])
    return np.minimum(by_g, by_w)


def solve_error_bound(eta: np.ndarray, chi: np.ndarray, ports: int) -> np.ndarray:
    """k × outputs × ports; (P11). It is what (P9) and (P10) leave when Z = 0, so more steps do not remove it."""
    return outer(np.hstack([eta, chi]), eta[:, :ports])


def truncation_bound(xi: np.ndarray, chi: np.ndarray, solve_error: np.ndarray) -> np.ndarray:
    """k × outputs × ports; the bounds (P9) and (P10), less their part `solve_error`."""
    active = xi.shape[1]
    ports = solve_error.shape[2]
    total = outer(np.hstack([xi / 2, chi]), xi[:, :ports])  # ½ξⱼξₖ in the active rows, and χⱼξₖ in the passive
    total[:, :active] += solve_error[:, :active] / 2  # ½ηⱼηₖ
    return np.maximum(total - solve_error, 0)


def truncation_norm_bound(z: np.ndarray, eta: np.ndarray, chi: np.ndarray, ports: int) -> np.ndarray:
    """k; `truncation_bound` for the 2-norm of the whole matrix. Norms of blocks take the place of single outputs'."""
    eta_active = np.linalg.norm(eta, axis=1)
    eta_ports = np.linalg.norm(eta[:, :ports], axis=1)
    xi_active = np.hypot(spectral_norm(z), eta_active)
    xi_ports = np.hypot(spectral_norm(z[:, :ports]), eta_ports)
    chi_passive = np.linalg.norm(chi, axis=1)
    total = np.hypot((xi_active * xi_ports + eta_active * eta_ports) / 2, chi_passive * xi_ports)
    solve_error = np.hypot(eta_active, chi_passive) * eta_ports
    return np.maximum(total - solve_error, 0)


def rounding_bound(model: RitzForm, sizes: SolutionSizes) -> np.ndarray:
    """k × outputs × ports; (P12), the first-order effect on F_m of the rounding in VᵀGV, VᵀWV and VᵀB."""
    projection = model.projection
    ports = projection.ports
    output_magnitudes = projection.output_magnitudes[: model.output_count, : projection.order]
    in_matrices = (
        outer(sizes.magnitudes, sizes.flux_magnitudes[:, :ports])
        + outer(sizes.flux_magnitudes, sizes.magnitudes[:, :ports])
        + outer(sizes.mass_magnitudes, sizes.mass_magnitudes[:, :ports])
    )
    in_receiver = output_magnitudes @ sizes.coordinates[:, :ports].swapaxes(1, 2)
    in_source = sizes.coordinates @ output_magnitudes[:ports].T
    in_eigensolver = outer(sizes.eigensolver_errors, sizes.lengths[:, :ports])
    return projection.rounding * (in_matrices + in_receiver + in_source) + in_eigensolver


@np.errstate(all="ignore")
def enclose(model: RitzForm, shifts: np.ndarray) -> Enclosure:
    """F at the shifts, with its bounds. They are inf where s is on (−∞, 0], or within rounding of it."""
    ports = model.projection.ports
    active = model.projection.active
    solutions = model.solve(shifts)
    schur = SchurBound(model, solutions)
    sizes = _solution_sizes(model, solutions)

    uncertainty = model.margin_above_one + np.abs(solutions.zeta) * model.margin_below_zero
    has_bound = (schur.kappa_cos > CLEARANCE * uncertainty) & np.isfinite(schur.z).all(axis=(1, 2))

    # (P7)
    z = np.where(has_bound[:, None, None], schur.z, 0)
    eta = _unknown_residual(model, solutions, sizes) / np.sqrt(schur.kappa_cos / 2)[:, None]
    xi = np.hypot(np.linalg.norm(z, axis=2), eta)
    chi = _passive_sensitivity(model.projection, solutions.zeta, schur.kappa_cos)

    solve_error = solve_error_bound(eta, chi, ports)
    entry_radius = truncation_bound(xi, chi, solve_error)
    radius = truncation_norm_bound(z, eta, chi, ports)
    entry_rounding = solve_error + rounding_bound(model, sizes)
    has_bound &= np.isfinite(entry_rounding).all(axis=(1, 2))

    gauss = solutions.y @ model.ritz_outputs[:ports].T  # F_m of (P2)
    z_products = z @ z[:, :ports].swapaxes(1, 2)  # ZᵀZ
    centre = gauss.copy()
    centre[:, :active] += _half_angle_phase(solutions.zeta).conj()[:, None, None] * z_products / 2  # (P8)
    radau = gauss.copy()
    radau[:, :active] += _radau_correction(solutions, schur, z_products, eta, has_bound)
    radau[~has_bound] = np.nan
    for rule in (centre, gauss, radau):
        symmetrise_ports(rule)

    # A bound on each |Fⱼⱼ|, which scales the error of a rule that sums resolvents. (P8) and (P9) add at most 3ξⱼ²/2.
    gauss_diagonal = np.abs(np.einsum("kjn,jn->kj", solutions.y[:, :active], model.ritz_outputs[:active]))
    diagonal_bound = np.hstack([gauss_diagonal + 2 * xi**2, chi**2]) * DIAGONAL_SAFETY

    for bound in (radius, entry_radius, entry_rounding, diagonal_bound):
        bound[~has_bound] = np.inf
    return Enclosure(centre, gauss, radau, radius, entry_radius, entry_rounding, diagonal_bound)


def _radau_correction(
    solutions: Solutions, schur: SchurBound, z_products: np.ndarray, eta: np.ndarray, has_bound: np.ndarray
) -> np.ndarray:
    """The Gauss-Radau rule less the Gauss rule, in the active rows."""
    ports = z_products.shape[2]
    complement = schur.radau_complement()
    complement[~has_bound] = np.eye(complement.shape[1])
    residuals = solutions.residuals
    off_axis = residuals @ np.linalg.solve(complement, residuals[:, :ports].swapaxes(1, 2))

    # On the real axis the rule is raised by what the solves may hide, so that it stays an upper bound.
    # That is the Gram matrix of a vector no longer than ηⱼ for each port, and so is below ports·diag(ηⱼ²).
    on_axis = z_products.copy()
    on_axis[:, range(ports), range(ports)] += ports * eta[:, :ports] ** 2
    is_real = solutions.zeta.imag == 0
    return np.where(is_real[:, None, None], on_axis, off_axis)
