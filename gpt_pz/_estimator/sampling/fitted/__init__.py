"""Subtraction as in the paper (section 3): every noise is solved, and the λ are fitted."""
