"""Finding the configurations that do not belong in an ensemble, or are in it twice."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._backends.gauge_field import GaugeField
from .._formats.numbering import Label

_SAME_TRACES = 1e-4
"""Each of the eight `GaugeField.traces` differs by about 0.3 between two fields, and by under 1e-6
between copies in two precisions. So two fields pass for one with a chance below 1e-25."""


def strangers(lattices: Mapping[Any, str]) -> dict[Any, str]:
    """A message, by name, for each configuration whose lattice is not the most common one."""
    counts = Counter(lattices.values())
    usual = max(counts, key=counts.__getitem__, default="")
    example = next((name for name, lattice in lattices.items() if lattice == usual), None)
    return {
        name: f"{name} does not belong: it is {lattice}, and {example} is {usual}"
        for name, lattice in lattices.items()
        if lattice != usual
    }


def _originals(fields: Mapping[Any, GaugeField]) -> dict[Any, Any]:
    """Map each configuration that repeats an earlier field to the last one that held that field."""
    if not fields:
        return {}
    traces, rows = np.unique([f.traces for f in fields.values()], axis=0, return_inverse=True)
    close = KDTree(traces).query_ball_point(traces, _SAME_TRACES + 1e-6 * abs(traces).max(), np.inf)
    found, last = {}, dict[int, Any]()
    for name, row in zip(fields, rows.ravel().tolist(), strict=True):
        if (field := min(close[row])) in last:
            found[name] = last[field]
        last[field] = name
    return found


def repeats(
    fields: Mapping[Any, GaugeField], labels: Mapping[Any, Label]
) -> tuple[dict[Any, str], dict[Any, str]]:
    """Two dicts of messages by name: the copies of other fields, and the repeats that count.

    A chain that rejects all trajectories between two configurations has the same field in both,
    and both must count. So a field that repeats the one just before it in its replica is no copy.
    `labels` is empty if the names have no numbers.
    """
    order = sorted(fields, key=labels.__getitem__) if labels else list(fields)
    before = dict(zip(order[1:], order, strict=False))
    copies, kept = {}, {}
    for name, original in _originals({name: fields[name] for name in order}).items():
        own, other = labels.get(name), labels.get(original)
        follows = own and other and own.replica == other.replica and own.number > other.number
        fault = f"{name} holds the same field as {original}"
        if follows and before[name] == original:
            kept[name] = f"{fault}. Both count, which is right only after rejected trajectories"
        else:
            copies[name] = fault
    return copies, kept
