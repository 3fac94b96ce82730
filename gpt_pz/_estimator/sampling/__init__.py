"""Ways to take variance out of the samples without bias (paper, section 3)."""
