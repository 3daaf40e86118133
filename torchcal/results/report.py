"""The report."""

from typing import Any


def render(result: Any) -> tuple[str, dict[str, bytes]]:
    return "<html></html>", {}
