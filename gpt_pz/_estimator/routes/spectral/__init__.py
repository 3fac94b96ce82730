"""openQCD's twisted-mass weights (Lüscher and Schaefer, arXiv:1206.2809).

Each is exp(-Tr h(X)) for X = D† D and a positive function h that falls steeply, so the few lowest
modes of X carry most of it, and nearly all of its variance. For any orthonormal V and P = 1 - V V†,

    Tr h(X) = Σ_v v† h(X) v + ⟨η† P h(X) P η⟩.

Every term is a Gauss quadrature, with bounds on both sides. V holds the low modes of a pilot.
"""
