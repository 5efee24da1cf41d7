"""LSQR (Paige and Saunders, 1982).

Under the Frobenius inner product this is Karimi's Algorithm 2, and on symmetric coordinates it is
Wang and Feng's iteration.
"""

from __future__ import annotations

from math import hypot

import numpy as np

from .._arrays import Array
from .golub_kahan import golub_kahan
from .space import Map
from .step import Column, Formed, Step, Steps, leg


def lsqr(L: Map, b: Array, damp: float) -> Steps:
    """Minimise ‖L x − b‖² + damp² ‖x‖² over growing Krylov spaces. Stores four vectors."""
    space = L.space
    process = golub_kahan(L, b)
    beta, _, alpha, v = next(process)
    x, w = np.zeros_like(v), v.copy()
    rho_bar, phi_bar, psi, norm_lower_bound = alpha, beta, 0.0, alpha

    def form() -> Formed:
        return x, 0.0

    yield Step(form, beta, beta, alpha * beta, norm_lower_bound, Column(0, 0, 0, v))
    for beta, _, alpha, v in process:
        # One rotation removes the damping, and leaves ψ in the residual for good.
        rho_hat = hypot(rho_bar, damp)
        psi = hypot(psi, damp / rho_hat * phi_bar)
        phi_bar *= rho_bar / rho_hat

        # Another removes β.
        rho = hypot(rho_hat, beta)
        c, s = rho_hat / rho, beta / rho
        theta, rho_bar = s * alpha, -c * alpha
        phi, phi_bar = c * phi_bar, s * phi_bar

        space.add(x, phi / rho, w)
        space.recur(w, -theta / rho, v)

        norm_lower_bound = max(norm_lower_bound, hypot(alpha, beta))  # ‖Lᴴ u‖
        residual = hypot(phi_bar, psi)
        misfit = leg(residual, damp * space.norm(x)) if damp else residual
        yield Step(
            form, misfit, residual, abs(phi * theta), norm_lower_bound, Column(rho, theta, phi, v)
        )
