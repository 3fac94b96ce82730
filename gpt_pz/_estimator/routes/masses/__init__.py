"""Ratios of determinants between nearby masses, from solves at one mass only.

Let D be the operator at the middle mass and G its inverse. For masses δ_i away from it, and
exponents n_i that add up to 0,

    Σ n_i log det(D + δ_i) = Σ_k c_k Tr Gᵏ,    c_k = -Σ n_i (-δ_i)ᵏ / k.

Nearly all the variance is in the first term. With D's Schur complement 1 - A on the even sites,

    Tr G = Tr d⁻¹ + Tr Y (1 - A)⁻¹,    Y = -∂A / ∂m,

which one Krylov sequence gives by levels. The higher terms are small, and take a few full solves.
"""
