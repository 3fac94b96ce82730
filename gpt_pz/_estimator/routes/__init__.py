"""The statistical and the systematic error of an estimate."""
