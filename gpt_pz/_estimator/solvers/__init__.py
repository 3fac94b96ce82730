"""Whole solves of the Dirac equation at one mass: by BiCGStab, a multigrid or the user's inverter.

Each solves for the Schur complement S = 1 - A on the even sites, and has its true residual checked.
With γ5 they also invert the Hermitian operator Q = γ5 D, and a short Lanczos sequence of Q⁻¹ then
finds the low modes, however light the quark is.
"""
