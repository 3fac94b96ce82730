"""What `reweight` and `combine` make of the weights of all files: one ensemble, normalised once."""

from argparse import Namespace
from collections.abc import Collection, Mapping, Sequence

from .._estimator.result import with_error
from .._formats.numbering import labels_if_any
from .._workflows import membership
from .._workflows.reweighting import Reweighting, normalised
from . import batch, console, records, weight_files
from .records import Record

Weighed = Mapping[str, Sequence[Record]]
"""The records of each gauge file, by its name: one for each target, in one order for all files."""


def left_out(faults: Mapping[str, str]) -> Collection[str]:
    """Report each file in `faults` as left out, with its fault, and return the files' names."""
    for fault in faults.values():
        console.note(f"error: {fault}. It is left out")
    return faults.keys()


def misfits(weighed: Weighed, pattern: str | None) -> set[str]:
    """Report the files of another lattice and the copies of other files, and give their names.

    `pattern` is that of --number.
    """
    fields = {name: f for name, (first, *_) in weighed.items() if (f := records.field(first))}
    strangers = left_out(membership.strangers({name: f.lattice for name, f in fields.items()}))
    fields = {name: field for name, field in fields.items() if name not in strangers}
    copies, kept = membership.repeats(fields, labels_if_any(fields, pattern))
    for message in kept.values():
        console.note(f"warning: {message}")
    return {*strangers, *left_out(copies)}


def _text(result: Reweighting) -> str:
    width = max(map(len, result.names))
    rows = zip(result.names, result.weights, result.errors, strict=True)
    lines = [f"  {name:{width}}  {with_error(weight, error)}" for name, weight, error in rows]
    return "\n".join([str(result), *lines])


def _completed(weighed: Weighed, results: Sequence[Reweighting]) -> list[Record]:
    """All records with their normalised weights filled in, ordered by target and then by file."""
    return [
        own[column]
        | {"weight": float(weight), "error": float(error)}
        | {"effective_size": result.effective_size, "collapsed": result.collapsed}
        for column, result in enumerate(results)
        for own, weight, error in zip(weighed.values(), result.weights, result.errors, strict=True)
    ]


def report(args: Namespace, weighed: Weighed) -> weight_files.Table:
    """Normalise the weights and print them."""
    targets = list(map(records.target, next(iter(weighed.values()))))
    with batch.brief_warnings(""):
        results = normalised(targets, {n: list(map(records.weight, r)) for n, r in weighed.items()})
        rows = _completed(weighed, results)
        console.say("\n".join(map(console.as_json, rows) if args.json else map(_text, results)))
    if len(weighed) == 1 and not args.json:
        weights = ", ".join(str(result.estimates[0]) for result in results)
        console.note(f"one file alone is normalised to 1. Before that, its weight is {weights}")
    return weight_files.Table(results, rows)
