"""Weights exp(-Tr h(X)) for any function h of X = D† D, such as openQCD's twisted-mass weights.

If h falls steeply, the few lowest modes of X carry most of the trace, and nearly all of its
variance. For any orthonormal V and P = 1 - V V†,

    Tr h(X) = Σ_v v† h(X) v + ⟨η† P h(X) P η⟩.

Every term is a Gauss quadrature. V holds the low modes of a pilot.
"""
