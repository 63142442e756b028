"""TOML tables whose keys and types are checked as they are read, and `--set` overrides of them."""

from __future__ import annotations

import json
import math
import re
import reprlib
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from blockquad.errors import InputError, nearest

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_HINTS = {
    "[“”‘’„«»]": 'use straight quotes, "like these"',
    r"\\": "write a path with / or in 'single quotes'",
    "[−–]": "use a plain hyphen for the minus sign",
    r"=\s*-?\d+,\d+\s*$": "write decimals with a point, and lists in [brackets]",
    r"[\s\[,-]\.\d|\d\.(?!\d)": "a decimal point needs a digit on both sides",
    r"\d[ij]\s*[,\]]": 'put a complex number in quotes, as in "0.1i"',
    r"=\s*(True|False|TRUE|FALSE)\s*$": "write true and false in lower case",
    r"=\s*[A-Za-z]": 'put text in "quotes"',
}
_WORDS = r""""[^"]*"|'[^']*'|[^\s\[\]{},="']+(?=\s*[,\]}])"""


def load(text: str, source: str) -> dict[str, Any]:
    """The table of a TOML text. A syntax error is an InputError that shows its line."""
    # Text pasted from a web page brings spaces that TOML does not know.
    text = re.sub("[\u00a0\u202f]", " ", text).replace("\u200b", "")
    try:
        return tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        shown = f" in `{line[:100]}`" if line else ""
        raise InputError(f"{source}: is not valid TOML: {error}{shown}{hint}") from None


def quoted(text: str) -> str:
    """As a TOML string."""
    return json.dumps(text, ensure_ascii=False)


def override(table: dict[str, Any], setting: str) -> None:
    """Apply `a.b=value` or `a.0.b=value` in place. The value is TOML, in which a bare word counts as a string."""
    path, _, text = (part.strip() for part in setting.partition("="))
    keys = path.split(".")
    if not text or not all(keys):
        raise InputError(f"--set {setting}: expected key=value, such as solver.rtol=1e-8")
    place: Any = table
    for depth, key in enumerate(keys):
        parent = ".".join(keys[:depth])
        index: Any = key
        if isinstance(place, list):
            if not key.isdecimal() or int(key) >= len(place):
                raise InputError(
                    f"--set {setting}: {parent} has {len(place)} entries; follow it with an index from 0, not {key}"
                )
            index = int(key)
        elif not isinstance(place, dict):
            raise InputError(f"--set {setting}: {parent} is a value, which has no key {key}")
        if depth == len(keys) - 1:
            place[index] = _value(text, setting)
        else:
            place = place[index] if isinstance(place, list) else place.setdefault(key, {})


def _value(text: str, setting: str) -> Any:
    with suppress(RecursionError, ValueError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return float(text)
    if text[0] not in "[{":
        return text
    # A shell strips the quotes from [1, "0.1i"], so put them back.
    mended = re.sub(_WORDS, lambda word: _literal(word[0], setting), text)
    return load(f"value = {mended}", f"--set {setting}")["value"]


def _literal(word: str, setting: str) -> str:
    value = _value(word, setting)
    return f"'{value}'" if isinstance(value, str) else str(value).lower()


class Table:
    """One table of a problem file. A missing key gives None unless `required`; a wrong one raises InputError."""

    def __init__(self, content: Any, source: str, path: str = "") -> None:
        self.content = content
        self.source = source
        self.path = path
        if not isinstance(content, dict):
            raise self.error(f"must be a table, written [{path}], not {reprlib.repr(content)}")

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def error(self, message: str, key: str = "") -> InputError:
        """An error that names the file and the key."""
        return InputError(": ".join(filter(None, [self.source, self._name(key), message])))

    @contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Add the file and the key to an InputError from code that knows neither."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error), key) from None

    def allow(self, *known: str, context: str = "") -> Table:
        """Refuse any other key. `context` says what narrowed the choice."""
        for key in self.content:
            if key not in known:
                raise self.error(f"unknown key{context and ' '}{context}; {nearest(key, known)}", key)
        return self

    def get(self, key: str, *, required: bool = False) -> Any:
        if required and key not in self:
            raise self.error("is missing", key)
        return self.content.get(key)

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of the keys that are present, with their values."""
        return {key: self.content[key] for key in keys if key in self}

    def one_of(self, *keys: str) -> str:
        """Which one of these keys is present."""
        present = list(self.given(*keys))
        if len(present) != 1:
            found = f", not both {present[0]} and {present[1]}" if present else ""
            raise self.error(f"needs one of {', '.join(keys)}{found}")
        return present[0]

    def table(self, key: str, *, required: bool = False) -> Table:
        self.get(key, required=required)
        return Table(self.content.get(key, {}), self.source, self._name(key))

    def tables(self, key: str) -> list[Table]:
        """An array of tables. A single [table] counts as an array of one."""
        entries = self.content.get(key, [])
        entries = [entries] if isinstance(entries, dict) else entries
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            raise self.wrong(key, f"tables, each headed [[{self._name(key)}]]")
        return [Table(entry, self.source, f"{self._name(key)}.{index}") for index, entry in enumerate(entries)]

    def wrong(self, key: str, expected: str) -> InputError:
        found = self.content[key]
        hint = "; leave out the quotes" if re.fullmatch(r"'([-+.\de]*\d|true|false)'", repr(found)) else ""
        return self.error(f"must be {expected}, not {reprlib.repr(found)}{hint}", key)

    def text(self, key: str, *, required: bool = False) -> Any:
        value = self.get(key, required=required)
        if value is not None and not (isinstance(value, str) and value.strip()):
            raise self.wrong(key, "text in quotes")
        return value

    def choice(self, key: str, options: Collection[str], *, required: bool = False) -> Any:
        if required and key not in self:
            raise self.error(f"is missing; use one of {', '.join(options)}", key)
        value = self.text(key)
        if value is None:
            return None
        word = value.strip().lower().replace("ized", "ised")
        if word not in options:
            raise self.error(f"{value!r} is unknown; {nearest(word, options)}", key)
        return word

    def flag(self, key: str) -> Any:
        value = self.get(key)
        if value is not None and not isinstance(value, bool):
            raise self.wrong(key, "true or false")
        return value

    def number(self, key: str, *, required: bool = False) -> Any:
        value = self.get(key, required=required)
        if value is not None and not is_number(value):
            raise self.wrong(key, "a number")
        return None if value is None else float(value)

    def integer(self, key: str, *, least: int | None = None, required: bool = False) -> Any:
        value = self.get(key, required=required)
        if value is not None and (not is_number(value) or value % 1 != 0 or (least is not None and value < least)):
            raise self.wrong(key, "a whole number" + ("" if least is None else f" of at least {least}"))
        return None if value is None else int(value)

    def _name(self, key: str) -> str:
        return ".".join(filter(None, [self.path, key]))


def is_number(value: Any) -> bool:
    """Whether this is an integer or a float, and neither a truth value nor NaN."""
    if isinstance(value, float):
        return not math.isnan(value)
    return isinstance(value, int) and not isinstance(value, bool) and abs(value) <= sys.float_info.max
