"""Numbers in words, for notes and messages."""

from __future__ import annotations


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """`1 edge` or `1,200 edges`, for notes."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
