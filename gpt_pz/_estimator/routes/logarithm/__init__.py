"""log det M by the Padé approximant of the logarithm and multi-shift solves (paper, section 2)."""
