"""Levels of solver depth: many noises get a few hops, and a few noises the whole solve.

The pilot's Arnoldi recurrence is frozen, which fixes polynomials Φ_n that are nearly orthogonal on
the spectrum. Then log(1 - x A) = sum_n a_n Φ_n(A) + rest, and each term is a level:

- the first few have exact traces;
- each later one is the mean of the moment η† Φ_n(A) η over the noises that reach depth n;
- the rest is the mean over the noises that are solved to the end.

The Φ_n and the a_n come from a noise of their own, so the sum is unbiased however poor they are.
A frozen recurrence needs no inner product to steer it, and so no global sum.
"""
