"""Tr h(X) from solves of the Dirac equation, for an h that falls like a power of X.

With Q = γ5 D, X is Q², and h is nearly a power of B = Q⁻¹. So a Gauss quadrature in B takes about
four solves whatever the mass, and a few more find the modes. Most noises take less: only the solves
that give the leading power, or a few cycles of the multigrid in their place.
"""
