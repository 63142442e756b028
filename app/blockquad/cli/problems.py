"""List the shipped problems, or print one."""

from __future__ import annotations

import argparse

from blockquad.errors import InputError
from blockquad.problem.file import shipped_problems
from blockquad.problem.toml_table import nearest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="print this problem's file, as a start for your own")


def execute(arguments: argparse.Namespace) -> int:
    texts = {name: path.read_text(encoding="utf-8") for name, path in shipped_problems().items()}
    if arguments.name is None:
        for name, text in texts.items():
            print(name.ljust(max(map(len, texts)) + 1), text.splitlines()[0].lstrip("# "))
    elif arguments.name in texts:
        print(texts[arguments.name], end="")
    else:
        raise InputError(f"there is no shipped problem {arguments.name!r}; {nearest(arguments.name, texts)}")
    return 0
