"""Tables as Markdown on stdout, and figures as files."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpt_pz._cli import console, outputs, plots


def table(title: str, head: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows)]
    console.say("\n".join([f"## {title}", "", *lines, ""]))


@contextmanager
def figure(folder: Path, number: int, title: str) -> Iterator[Any]:
    """Yield the axes of the figure of this number, and save it in the folder afterwards."""
    picture = plots.figure(5, 3.5)
    axes = picture.subplots()
    yield axes
    axes.set_title(f"Figure {number}: {title}", size=10)
    picture.legend(loc="outside lower center", ncols=5, fontsize=8, frameon=False, columnspacing=1)
    path = str(folder / f"figure{number}.png")
    outputs.write({path: (plots.KIND, plots.content(path, lambda: picture))})
