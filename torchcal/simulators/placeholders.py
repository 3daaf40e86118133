"""`{{ name }}` and `{{ name:12.5e }}` in templates and commands. A value is never itself read as a template."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from torchcal.errors import InputError
from torchcal.wording import quote, suggest

Value = float | int | str
RUN = "run"
_PLACEHOLDER = re.compile(r"""\{\{[ \t]*(?:"(\{\{)"|([^{}\n]*?))[ \t]*\}\}""")
_FORMAT = re.compile(r"(?:.?[<>=^])?[-+ ]?#?0?\d{0,3}(?:\.\d{1,3})?[deEfFgGs]?")


@dataclass(frozen=True)
class Placeholder:
    name: str
    format: str
    where: str

    def text(self, value: Value) -> str:
        try:
            if self.format[-1:] in tuple("deEfFgG"):
                value = round(float(value)) if self.format.endswith("d") else float(value)
            return format(str(value) if self.format.endswith("s") else value, self.format)
        except ValueError:
            raise InputError(
                f"{self.where}: the format {quote(self.format)} does not suit {self.name} = {quote(value)}.\n"
                f"Write {{{{ {self.name} }}}}, or for a number a format such as 12.5e."
            ) from None

    def given(self, value: float) -> float:
        """The number that the program reads."""
        fill = self.format[0] if self.format[1:2] in tuple("<>=^") and self.format[0] != "0" else " "
        return float(self.text(value).strip(fill).replace(" ", ""))


class Template:
    """Text with placeholders, each of which is known to name a value."""

    def __init__(self, text: str, names: Collection[str], source: str, numbered: bool = True) -> None:
        self._parts: list[str | Placeholder] = []
        end = 0
        line = 1
        for match in _PLACEHOLDER.finditer(text):
            line += text.count("\n", end, match.start())
            where = f"{source}, line {line}" if numbered else source
            self._parts += [text[end : match.start()], match[1] or _placeholder(match[2], names, where)]
            end = match.end()
        self._parts.append(text[end:])
        self.placeholders = [part for part in self._parts if isinstance(part, Placeholder)]

    def fill(self, values: Mapping[str, Value]) -> str:
        return "".join(part if isinstance(part, str) else part.text(values[part.name]) for part in self._parts)


def _placeholder(content: str, names: Collection[str], where: str) -> Placeholder:
    name, _, form = (content, "", "") if content in names or ":" not in content else content.rpartition(":")
    if (name := name.strip()) not in names:
        raise InputError(
            f"{where}: the placeholder {quote(name)} is no input or parameter of the study.\n"
            f'{suggest(name, names, "names")} For two braces of your own, write {{{{ "{{{{" }}}}.'
        )
    if not _FORMAT.fullmatch(form := form.strip()):
        raise InputError(f"{where}: {quote(form)} is not a format.\nWrite one such as 12.5e, .3f or 4d.")
    return Placeholder(name, form, where)


def as_given(value: Value, placeholders: Iterable[Placeholder], bounds: tuple[float, float] | None) -> Value:
    """The value that every one of a name's formats writes exactly. Rounding does not carry it beyond its bounds."""
    formats = [placeholder for placeholder in placeholders if placeholder.format]
    if isinstance(value, str) or not formats:
        return value

    def rounded(amount: float) -> float:
        for _ in range(len(formats) + 1):
            amount = max((each.given(amount) for each in formats), key=lambda given: abs(given - amount))  # noqa: B023
        return amount

    low, high = bounds if bounds and bounds[0] <= value <= bounds[1] else (-math.inf, math.inf)
    given = rounded(value)
    step = value - given
    for _ in range(60):
        if low <= given <= high:
            return int(given) if isinstance(value, int) and given.is_integer() else given
        given = rounded(value + step)
        step = 1.5 * step
    coarsest = max(formats, key=lambda each: abs(each.given(value) - value))
    raise InputError(
        f"{coarsest.where}: the format {quote(coarsest.format)} can write no value of {coarsest.name} within its "
        f"bounds, [{low:g}, {high:g}].\nGive it more digits, as in 12.5e."
    )
