"""The parts of calibrate.py: its cases, running their seeds, and judging the pulls."""
