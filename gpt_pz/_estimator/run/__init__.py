"""Carrying a run from its pilot to its goal, and saving it on the way."""
