"""From a file on disk to text, whatever saved it."""

import codecs
from pathlib import Path

from torchcal.errors import InputError
from torchcal.tables import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 2**22


def read_bytes(path: Path, limit: int = limits.MAX_TABLE_BYTES) -> bytes:
    """The content of a file or pipe, refused as soon as it is seen to pass a limit."""
    blocks: list[bytes] = []
    size = lines = 0
    try:
        limits.check_bytes(path.name, path.stat().st_size, limit)
        with path.open("rb") as stream:
            while block := stream.read(_BLOCK):
                blocks.append(block)
                size += len(block)
                limits.check_bytes(path.name, size, limit)
                if not blocks[0].startswith((b"PK\x03\x04", b"PAR1")):
                    lines += block.count(b"\n") or block.count(b"\r")
                    limits.check_shape(path.name, lines - 1, 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.\nCheck the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.\nName a file that you may read.") from None
    return b"".join(blocks)


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, with every line ending as `\\n`, and a note if the encoding had to be assumed."""
    notes = []
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data[:4096])
    try:
        text = data.decode(codec or "utf-8")
    except LookupError:
        raise InputError(f'{name}: the encoding "{codec}" is unknown.\nUse a name such as "cp1251".') from None
    except UnicodeError:
        if codec:
            raise InputError(f"{name} is not valid {codec}, and may be cut short.\nSave it again as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        notes.append(f"{name} is not UTF-8, and was read as Windows-1252. If a name looks wrong, save it as UTF-8.")
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError(
            f"{name} is not a text file, or is damaged: it holds zero bytes.\n"
            "Unpack it if it is compressed, or save it again as text."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes


def _unmarked_utf16(start: bytes) -> str | None:
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
