"""Determinants by LU factorisation, and when `method="auto"` turns to it."""
