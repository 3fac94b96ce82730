"""Krylov solvers that serve many shifts at once (paper, section 2.2)."""
