"""From the words of a command line to its arguments."""

import argparse
import re
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

from mpmap.errors import InputError, suggestion


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse_command(module: ModuleType, words: Sequence[str]) -> argparse.Namespace:
    """The arguments of the command `words[0]`, with its `module`'s `run` among them."""
    parser = Parser(prog=f"mpmap {words[0]}", description=module.__doc__, allow_abbrev=False)
    module.add_arguments(parser)
    arguments, unknown = parser.parse_known_args(_joined(words[1:]))
    if parser.get_default("inputs") is not None:
        # argparse takes only the first run of positional arguments.
        while unknown and not unknown[0].startswith("-"):
            arguments.inputs = [*arguments.inputs, unknown.pop(0)]
    if unknown:
        flags = ["--help", *re.findall(r"(?<=[\[ ])--[\w-]+", parser.format_usage())]
        hint = suggestion(unknown[0].partition("=")[0], flags)
        parser.error(f"unknown argument '{unknown[0]}'" + f"; {hint}" * unknown[0].startswith("-"))
    arguments.run = module.run
    return arguments


def _joined(words: Sequence[str]) -> list[str]:
    """With --site -67.8,-23,5200 as one word, or argparse would take the numbers for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]+ *,", word):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined
