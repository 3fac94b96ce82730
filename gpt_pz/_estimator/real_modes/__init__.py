"""The sign of a real det M, from the real eigenvalues of its Schur complement S = 1 - A.

All other eigenvalues come in conjugate pairs, so the sign is -1 to the number of negative ones.
`search` either finds some, or shows that there are none. `lifting` moves those that were found away
from the negative axis, and gives the sign of what that has changed.
"""
