"""The record of one weight of one file, which is a line of JSON: making it, and reading it back."""

import io
import json
import math
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._backends.gauge_field import GaugeField
from .._backends.protocol import USUAL
from .._errors import FileError
from .._estimator.routes.rational import Rational
from .._estimator.weight import Weight
from .._formats.files import naming
from .._version import __version__
from .._workflows.targets import Target
from . import operators

Record = dict[str, Any]


def unwrapped(values: Sequence[float]) -> float | list[float]:
    """A value for each mass as JSON holds it: a number for one mass, and a list for several."""
    return values[0] if len(values) == 1 else list(values)


def _wrapped(value: Any) -> tuple[float, ...]:
    return tuple(map(float, value if isinstance(value, list) else [value]))


def make(name: str, field: GaugeField, target: Target, found: Weight, args: Namespace) -> Record:
    """The record of a weight, with None for all that depends on the other files."""
    if target.rational:
        wanted: Record = {"rational": list(target.rational), "kind": target.kind}
    elif target.kind:
        wanted = {"twisted_mass": target.twisted_mass, "kind": target.kind}
    else:
        wanted = {"to": unwrapped(target.kappa), "flavours": unwrapped(args.flavours)}
    options = found.options | {"seed": args.seed} | operators.recorded(args)
    return {
        "file": name,
        "kappa": unwrapped(target.kappa if target.kind else args.kappa),
        **wanted,
        "weight": None,
        "error": None,
        "log": found.log.real,
        "sign": round(math.cos(found.log.imag)),
        **({} if target.factor is None else {"factor": target.factor}),
        "relative_error": found.relative_error,
        "bias": found.bias,
        "effective_size": None,
        "collapsed": None,
        "noises": found.noises,
        "hops": found.hops,
        "solves": found.solves,
        "seconds": found.seconds,
        "method": found.options["method"],
        "backend": args.backend,
        "seed": args.seed,
        "version": __version__,
        "route": found.route,
        "options": options | {"number": args.number},
        "field": field._asdict(),
    }


def target(record: Record) -> Target:
    """The target of the record's weight: the new kappas, or what is taken out of the action."""
    if "kind" not in record:
        return Target(_wrapped(record["to"]))
    own = Target(_wrapped(record["kappa"]), kind=str(record["kind"]))
    if "factor" in record:
        own = own._replace(factor=int(record["factor"]))
    if "rational" in record:
        return own._replace(
            rational=Rational.checked(record["rational"][0], record["rational"][1:])
        )
    return own._replace(twisted_mass=float(record["twisted_mass"]))


def weight(record: Record) -> Weight:
    """The record's weight, before normalising."""
    log = complex(record["log"], math.pi * (record["sign"] < 0))
    errors = float(record["relative_error"]), float(record["bias"])
    cost = record["noises"], record["hops"], record["seconds"]
    return Weight(log, 0.0, *errors, *cost, record["options"], True, solves=record.get("solves", 0))


def field(record: Record) -> GaugeField | None:
    """The record's gauge field, or None for a record of the first two releases, which has none."""
    return GaugeField(**record["field"]) if "field" in record else None


def action(record: Record) -> dict[str, Any]:
    """By flag, the options that all weights of one ensemble must share, in a form that compares."""
    options = record["options"]
    phases = [complex(phase) for phase in options.get("boundary_phases") or ()]
    return {
        "--kappa": _wrapped((options if "factor" in record else record)["kappa"]),
        "--flavours": _wrapped(record["flavours"]) if "to" in record else None,
        "--csw": options["csw"],
        "--clover": (options["csw"] and options.get("clover")) or USUAL,
        "--mu": options["mu"],
        "--cF": 1.0 if options.get("cF") is None else options["cF"],
        "--boundary-phases": None if phases in ([], [1, 1, 1, -1], [1, 1, 1, 0]) else phases,
    }


def _checked(record: Record) -> Record:
    """The record, if it has all parts of a weight. Otherwise a `FileError` says what it lacks."""
    if record.get("dry_run") or "log" not in record:
        raise FileError("is no weight from `reweight --json`")
    try:
        target(record), action(record)
        found, known = weight(record), field(record)
        numbers = [found.log.real, found.relative_error, *(known.traces if known else [0] * 8)]
        whole = len(numbers) == 10 and all(map(math.isfinite, numbers))
        if not (whole and isinstance(record["file"], str) and record["sign"] in (1, -1)):
            raise ValueError
    except (AttributeError, LookupError, TypeError, ValueError):
        raise FileError("lacks a part of a weight, or has a wrong one") from None
    return record


def read(path: str, report: Callable[[str], None]) -> Iterator[Record]:
    """The records in a file. Other lines, and text before a record, are skipped as a job's log.

    `report` is told of each line that begins like a record and is none.
    """
    with naming(path), open(path, "rb") as file:
        encoding = json.detect_encoding(file.peek(4)[:4])  # the records themselves are ASCII
        for number, line in enumerate(io.TextIOWrapper(file, encoding, "replace"), 1):
            start = line.find('{"')
            while start >= 0:  # jobs that share a file can leave several on one line
                try:
                    found, end = json.JSONDecoder().raw_decode(line, start)
                    yield _checked(found)
                    start = line.find('{"', end)
                except (ValueError, FileError) as fault:
                    cut = isinstance(fault, ValueError)
                    report(f"line {number} {'is cut off or damaged' if cut else fault}")
                    start = line.find('{"file"', start + 1)
