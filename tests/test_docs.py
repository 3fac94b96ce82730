"""Run every example of the README and the manual.

The Python blocks of a page run in order as one script. Of the shell blocks, the lines that call
gpt-pz run, on two ranks if they start with a launcher. The README runs from top to bottom in an
empty folder, and must print the estimates that it shows.
"""

import os
import re
import shlex
from pathlib import Path

import pytest

from gpt_pz._cli.commands import demo
from gpt_pz._cli.main import main

ROOT = Path(__file__).resolve().parent.parent
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CHANGELOG.md", *MANUAL]
EXAMPLES = [page for page in MANUAL if page.name not in ("reweighting.md", "mobius.md")]
"""The pages but for the two guides, which have tests of their own."""
ON_NUMPY_2_4 = """\
from gpt_pz._backends.gpt.versions import on_any_numpy
(block := on_any_numpy()).__enter__()
"""
"""The molecular dynamics of GPT of 2024 needs this, or an older NumPy."""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def examples():
    for page in EXAMPLES:
        if script := "\n".join(blocks(page, "python")):
            marks = [pytest.mark.gpt] * bool(re.search(r"import gpt\b", script))
            yield pytest.param(script, id=page.name, marks=marks)


def commands(shell_blocks):
    for block in shell_blocks:
        for line in block.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if words and words[0] in ("gpt-pz", "mpirun", "srun") and "gpt-pz" in words:
                ranks = 1 if words[0] == "gpt-pz" else 2
                end = next((i for i, word in enumerate(words) if word in ("|", ">")), None)
                yield words[words.index("gpt-pz") + 1 : end], ranks


@pytest.fixture
def folder(tmp_path):
    demo.write_examples(tmp_path)
    return tmp_path


def estimates(text):
    return re.findall(r"-?[\d.]+\([\d.]+\)", text)


@pytest.mark.parametrize("on_gpt", [False, pytest.param(True, marks=pytest.mark.gpt)])
def test_the_readme_runs_in_an_empty_folder_and_prints_what_it_shows(python, tmp_path, on_gpt):
    pattern = r"^```(sh|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    compared = 0
    for language, code, shown in re.findall(pattern, README.read_text(), re.DOTALL | re.MULTILINE):
        if language == "sh":
            calls = [("-m", "gpt_pz", *arguments) for arguments, _ in commands([code])]
        else:
            calls = [("-c", code)] * (on_gpt or not re.search(r"import gpt\b", code))
        runs = [python(*call, cwd=tmp_path, gpt=language == "python") for call in calls]
        assert [run.stderr for run in runs if run.returncode or "Warning" in run.stderr] == []
        if runs:
            assert estimates("".join(run.stdout for run in runs)) == estimates(shown) != []
            compared += 1
    assert compared == 3 + on_gpt


@pytest.mark.parametrize("script", list(examples()))
def test_python_examples(python, folder, script):
    run = python("-c", ON_NUMPY_2_4 * ("symplectic" in script) + script, cwd=folder, gpt=True)
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr


def pages_with_commands():
    for page in EXAMPLES:
        for on_gpt in (False, True):
            found = [c for c in commands(blocks(page, "sh")) if ("gpt" in c[0]) == on_gpt]
            if found:
                name = page.name + " on GPT" * on_gpt
                yield pytest.param(found, id=name, marks=[pytest.mark.gpt] * on_gpt)


@pytest.mark.parametrize("found", list(pages_with_commands()))
def test_commands(python, folder, found, monkeypatch):
    monkeypatch.chdir(folder)
    for arguments, ranks in found:
        if "gpt" in arguments or ranks > 1:
            run = python("-m", "gpt_pz", *arguments, ranks=ranks)
            assert run.returncode == 0, (arguments, run.stderr)
        else:
            assert main(arguments) == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert os.path.exists(page.parent / target), target


def test_the_readme_lists_every_page():
    readme = README.read_text()
    assert [page.name for page in MANUAL if f"docs/{page.name}" not in readme] == []
