"""Taking the low modes out of the noise. It is exact however inexact the modes are."""
