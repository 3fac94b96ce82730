"""An argument parser that refuses in one line, and names the word that was probably meant."""

import argparse
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Collection
from difflib import get_close_matches
from typing import Any, NoReturn

from .._errors import InputError, nearest
from . import gpt_flags

_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|[ij]$|inf$)")
_VALUE = "\0"
"""argparse takes -1e-3 and -0.5+0.1j for options. This mark, which no shell can pass, hides the
minus sign until the word is converted."""


def _converter(name: str, convert: Callable, choices: Collection[str] | None) -> Callable:
    def converted(word: str) -> Any:
        word = word.removeprefix(_VALUE)
        if choices is not None and word not in choices:
            raise argparse.ArgumentTypeError(f"unknown {name} {word!r}; {nearest(word, choices)}")
        return convert(word)

    return converted


def _is_value(word: str) -> bool:
    """Whether a word continues a list of numbers. A mistyped number does, unless it is a file."""
    word = word.removeprefix(_VALUE)
    try:
        [float(part) for part in word.split(",")]
    except ValueError:
        return bool(re.fullmatch(r"[-+]?\.?\d[-+.,\de]*\w?", word)) and not os.path.lexists(word)
    return True


class Section:
    """Options that stand together in the help."""

    def __init__(self, add: Callable[..., argparse.Action], known: list[argparse.Action]) -> None:
        self._add, self._known = add, known

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        if options.get("action", "store") in ("store", "extend"):
            convert, choices = options.get("type", str), options.get("choices")
            options["type"] = _converter(names[0].lstrip("-"), convert, choices)
        self._known.append(self._add(*names, **options))
        return self._known[-1]


class Parser(argparse.ArgumentParser):
    """An argument parser that suggests options. Add them by `add_argument` or a `section`."""

    def __init__(self, **options: Any) -> None:
        self.arguments: list[argparse.Action] = []
        self.commands: dict[str, Parser] = {}
        options.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        super().__init__(allow_abbrev=False, **options)

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        return Section(super().add_argument, self.arguments).add_argument(*names, **options)

    def section(self, title: str) -> Section:
        return Section(self.add_argument_group(title).add_argument, self.arguments)

    def add_subparsers(self, **options: Any) -> Any:
        subparsers = super().add_subparsers(**options)
        self.commands = subparsers.choices
        return subparsers

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.replace(_VALUE, '')} (see {self.prog} --help)")

    def format_help(self) -> str:
        text = super().format_help()
        try:
            text.encode(sys.stdout.encoding or "utf-8")
        except UnicodeEncodeError:  # Padé becomes Pade, and M³R becomes M3R
            return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
        return text

    def _closed_lists(self, words: list[str]) -> list[str]:
        """Rewrite `--kappa A B FILE` as `--kappa=A --kappa=B FILE`, so that FILE is no kappa."""
        lists = [name for a in self.arguments if a.nargs == "+" for name in a.option_strings]
        closed, option = list[str](), None
        for place, word in enumerate(words):
            if word == "--":
                return closed + words[place:]
            if option and closed[-1] == option and not word.startswith("-"):
                closed[-1] = f"{option}={word}"
            elif option and _is_value(word):
                closed.append(f"{option}={word}")
            else:
                closed.append(word)
                option = word if word in lists else None
        return closed

    def _require_option(self, name: str) -> None:
        known = [option for argument in self.arguments for option in argument.option_strings]
        if name in known or name == "-":
            return
        if self.commands and not get_close_matches(name, known):
            self.error(f"the command must come before {name}")
        names = [option.lstrip("-") for option in (*known, *gpt_flags.NAMES) if len(option) > 2]
        word = name.lstrip("-").lower()
        completions = [option for option in names if option.lower().startswith(word)]
        close = completions or get_close_matches(word, names, n=1)
        if close:
            raise InputError(f"unknown option {name!r}; did you mean '--{close[0]}'?")
        self.error(f"unknown option {name!r}")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse, but refuse mistyped words first: argparse would complain of their consequences."""
        words = [_VALUE + word if _NEGATIVE_NUMBER.match(word) else word for word in args]
        for word in words:
            if word == "--" or word in self.commands:
                break
            if word.startswith("-"):
                self._require_option(word.partition("=")[0])
            elif self.commands:
                word = word.removeprefix(_VALUE)
                raise InputError(f"unknown command {word!r}; {nearest(word, self.commands)}")
        namespace, rest = super().parse_known_args(self._closed_lists(words), namespace)
        if any(argument.dest == "files" for argument in self.arguments):
            # argparse takes only the first stretch of them.
            namespace.files += [word.removeprefix(_VALUE) for word in rest if word != "--"]
            return namespace, []
        return namespace, rest
