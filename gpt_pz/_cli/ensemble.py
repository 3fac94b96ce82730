"""What `reweight` and `combine` print of the weights of all files, once those are normalised."""

from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence

from .._estimator.result import with_error
from .._formats.files import printable
from .._workflows.joining import Ensemble, Weighed
from .._workflows.records import Record
from .._workflows.reweighting import Reweighting
from . import batch, console, weight_files


def left_out(faults: Iterable[str]) -> None:
    for fault in faults:
        console.note(f"error: {fault}. It is left out")


def _text(result: Reweighting, weighed: Weighed) -> str:
    names = list(map(printable, result.names))
    lines, width = [str(result)], max(map(len, names))
    rows = zip(names, result.weights, result.errors, weighed.values(), strict=True)
    for name, weight, error, (first, *_) in rows:
        axes = f"  axes {printable(str(first['axes']))}" if "axes" in first else ""
        lines.append(f"  {name:{width}}  {with_error(weight, error)}{axes}")
    return "\n".join(lines)


def _completed(
    weighed: Weighed, results: Sequence[Reweighting], whole: Reweighting | None
) -> Iterator[Record]:
    """All records with their normalised weights filled in, ordered by target and then by file."""
    for column, result in enumerate(results):
        size = {"effective_size": result.effective_size, "collapsed": result.collapsed}
        for place, own in enumerate(weighed.values()):
            record = {key: v for key, v in own[column].items() if not key.startswith("whole_")}
            for start, found in (("", result), ("whole_", whole)):
                if found:
                    record[f"{start}weight"] = float(found.weights[place])
                    record[f"{start}error"] = float(found.errors[place])
            yield record | size


def report(args: Namespace, found: Ensemble) -> weight_files.Table:
    """Normalise the weights and print them."""
    with batch.brief_warnings(""):
        results, whole = found.results(), found.whole()
        table = weight_files.Table(results, whole, list(_completed(found.weighed, results, whole)))
        if args.json:
            console.say("\n".join(map(console.as_json, table.records)))
        else:
            console.say("\n".join(_text(result, found.weighed) for result in table.shown))
    if len(found.weighed) == 1 and not args.json:
        weights = ", ".join(str(result.estimates[0]) for result in table.shown)
        console.note(f"one file alone is normalised to 1. Before that, its weight is {weights}")
    return table
