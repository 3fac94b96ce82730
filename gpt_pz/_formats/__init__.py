"""Readers of gauge and matrix files. The format is found from the content."""

from .gauge import Info, load, read
from .matrix import is_matrix_file, load_matrix

__all__ = ["Info", "is_matrix_file", "load", "load_matrix", "read"]
