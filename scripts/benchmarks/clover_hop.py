"""The time of an even-odd hop with the exponential clover term, over that with the usual one.

usage: clover_hop.py FILE KAPPA CSW. Prints one JSON line.
"""

import json
import sys
import time

import gpt as g
import numpy as np

import gpt_pz as pz
from gpt_pz._backends.gpt.load import links_from_array

pz.register()
U = g.convert(links_from_array(pz.load(sys.argv[1])), g.single)
kappa, csw = map(float, sys.argv[2:4])
params = {"xi_0": 1, "nu": 1, "isAnisotropic": False, "boundary_phases": [1, 1, 1, -1]}
operators = [
    make(U, params, kappa=kappa, csw_r=csw, csw_t=csw)
    for make in (g.qcd.fermion.wilson_clover, g.qcd.fermion.exponential_clover)
]
source, odd, even = (g.vspincolor(operators[0].F_grid_eo) for _ in range(3))
source[:] = 1

seconds = np.zeros((40, 2))  # the two take turns, since the machine's speed varies
for turn, place in np.ndindex(seconds.shape):
    hop, divide = (
        part.specialized_singlet_callable()
        for part in (operators[place].Meooe, operators[place].Mooee.inv())
    )
    began = time.perf_counter()
    for _ in range(8):
        hop(odd, source)
        divide(even, odd)
        hop(odd, even)
        divide(even, odd)
    seconds[turn, place] = time.perf_counter() - began
print("\n" + json.dumps({"ratio": np.median(seconds[:, 1] / seconds[:, 0])}), flush=True)
