"""One sample of the logarithm, η† log(1 - x A) η (paper, section 2)."""
