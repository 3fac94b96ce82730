"""The parts of benchmark.py. Each measurement runs as a script, in a process of its own."""
