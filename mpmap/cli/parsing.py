"""From the words of a command line to its arguments."""

import argparse
import re
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NoReturn

from mpmap.errors import InputError, suggestion


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


class _CommandParser(Parser):
    """If its module has `USAGE` and `COMMON`, a command's --help shows only the common options."""

    def __init__(self, name: str, module: ModuleType) -> None:
        super().__init__(f"mpmap {name}", None, module.__doc__, allow_abbrev=False, add_help=False)
        self._module = module
        self.add_argument("-h", "--help", action=_Help, nargs=0, help="show the common options")
        self.add_argument("--help-all", action="help", help="show every option")
        module.add_arguments(self)

    def common_help(self) -> str:
        groups: Mapping[str, Sequence[str]] = getattr(self._module, "COMMON", {})
        if not groups:
            return self.format_help()
        actions = {action.dest: action for action in self._actions}
        page = self.formatter_class(prog=self.prog)
        page.add_usage(f"{self.prog} {self._module.USAGE} [options]", [], [])
        page.add_text(self.description)
        for title, names in groups.items():
            page.start_section(title)
            page.add_arguments(actions[name] for name in names)
            page.end_section()
        page.add_text(f"{self.prog} --help-all shows every option.")
        return page.format_help()


class _Help(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        print(parser.common_help(), end="")
        parser.exit()


def parse_command(module: ModuleType, words: Sequence[str]) -> argparse.Namespace:
    """The arguments of the command `words[0]`, with its `module`'s `run` among them."""
    parser = _CommandParser(words[0], module)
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
