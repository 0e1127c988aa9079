"""The encoding of a text file: as it is named, as its first bytes show it, or as its words suggest."""

import codecs
import re
import warnings
from collections.abc import Iterator
from itertools import chain

# UTF-16 without a mark shows at once, as nearly half of its bytes are zero.
_WIDE_SAMPLE_BYTES, _LEAST_ZERO_SHARE = 1 << 12, 0.2
# A code page is judged by the distinct ones among so many cells that are not ASCII.
_SAMPLE_CELLS = 20_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WESTERN, _CENTRAL, _TURKISH = "cp1252", "cp1250", "cp1254"
_CODE_PAGES = [*(f"cp{number}" for number in range(1250, 1258)), "cp874", "cp932", "gb18030", "cp949", "big5"]
# What ordinary Western text has beyond ASCII: signs, and short runs of accented letters.
_SIGNS = "€£¥¢§•·¡°®©™½¼¾²µ×«»…–—‘’“”„´\xa0"  # noqa: RUF001
_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœºª"
# Czech, Hungarian and Romanian can be read as such letters too, with some of these among them. They score about twice
# as high in their own code page or more, while a menu that mixes Western languages seldom scores a fifth higher there.
_CENTRAL_AS_WESTERN = "ãèìøõùû"
_CLEAR_MARGIN = 1.5
_CELL = re.compile(rb"[^\x00-\x1f\x80-\xff,;]{0,40}[\x80-\xff][^\x00-\x1f,;]{0,200}")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the text starts as one of them."""
    head = content[:_WIDE_SAMPLE_BYTES]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > _LEAST_ZERO_SHARE * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def as_utf8(pieces: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    """A file's pieces in UTF-8. Unless the encoding is named, the first piece that is not ASCII decides it."""
    start = next(pieces, b"")
    pieces, encoding = chain([start], pieces), encoding or wide_encoding(start)
    while encoding is None and (piece := next(pieces, None)) is not None:
        if piece.isascii():
            yield piece
        else:
            pieces, encoding = chain([piece], pieces), "utf-8" if _is_utf8(piece) else _code_page(piece)
    try:
        for text in codecs.iterdecode(pieces, encoding or "utf-8"):
            # Exports that were joined end to end each start with a byte-order mark.
            yield text.removeprefix("\ufeff").replace("\n\ufeff", "\n").encode()
    except LookupError:
        raise ValueError(f'there is no encoding called "{encoding}".') from None
    except UnicodeError:
        raise ValueError(f"it is not all text in {encoding}. Name its encoding (--encoding).") from None


def _is_utf8(piece: bytes) -> bool:
    """The piece may end in the middle of a character."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(piece)
    except UnicodeError:
        return False
    return True


def _sample_cells(content: bytes) -> list[bytes]:
    """Digits and separators say nothing of a language, so only the cells with other bytes are looked at."""
    cells: list[bytes] = []
    start = 0
    while len(cells) < _SAMPLE_CELLS and (found := _NOT_ASCII.search(content, start)):
        cell = _CELL.search(content, max(start, found.start() - 40))
        assert cell
        cells.append(cell[0])
        start = cell.end()
    return list(dict.fromkeys(cells))


def _code_page(content: bytes) -> str:
    """The likeliest Windows code page. A warning states the guess, unless the text is plainly Western."""
    cells = _sample_cells(content)
    western = [cell.decode(_WESTERN, errors="replace") for cell in cells]
    text = "\n".join(western).lower()
    if any(re.search("Ã[\xa0-\xbf]", cell) and _is_utf8(cell.encode(_WESTERN, "replace")) for cell in western):
        raise ValueError("it mixes UTF-8 with other bytes. Export it again, or name its encoding (--encoding).")
    if not re.search(rf"[^\x00-\x7f{_SIGNS}]|\w[£¥][^\W\d]|£[^\W\d]|[^\x00-\x7f\xa0€]{{2}}", text):
        return _WESTERN
    could_be_western = not re.search(rf"[^\x00-\x7f{_SIGNS}{_LETTERS}]|[^\x00-\x7f]{{3}}", text)
    if could_be_western and not re.search(f"[{_CENTRAL_AS_WESTERN}]", text):
        return _WESTERN

    import chardet

    candidates = [_WESTERN, _CENTRAL] if could_be_western else _CODE_PAGES
    found = chardet.detect_all(b"\n".join(cells), ignore_threshold=True, include_encodings=candidates)
    scores = {codecs.lookup(one["encoding"] or _WESTERN).name: one["confidence"] for one in found}
    guess = max(scores, key=scores.__getitem__)
    if could_be_western and scores[guess] <= _CLEAR_MARGIN * scores.get(_WESTERN, 0):
        return _WESTERN
    if guess == _WESTERN and re.search("[ðþý]", text) and not re.search("[áíóú]", text):
        guess = _TURKISH  # Icelandic, which alone has the first of these letters, would have the others too.
    read = [cell.decode(guess, errors="replace") for cell in cells]
    differing = [own for own, other in zip(read, western, strict=True) if own != other]
    if could_be_western and not differing:
        return _WESTERN
    warnings.warn(
        f'The encoding of a file is guessed to be {guess}, which gives "{(differing or read)[0].strip()[:40]}". '
        "If that is misspelt, name the right one with encoding= (--encoding).",
        stacklevel=1,
    )
    return guess
