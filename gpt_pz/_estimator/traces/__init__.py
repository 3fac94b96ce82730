"""Exact traces of the first powers of the hopping term (paper, section 3)."""
