"""The backend for NumPy arrays, SciPy sparse arrays and LinearOperators."""
