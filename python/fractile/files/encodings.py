"""Decoding of text files. The encoding is given by the user, shown by the first bytes, or guessed from the words."""

import codecs
import re
import warnings
from collections.abc import Iterator
from itertools import chain

# UTF-16 without a byte-order mark is easy to recognise, as nearly half of its bytes are zero.
_WIDE_SAMPLE_BYTES, _MIN_ZERO_SHARE = 1 << 12, 0.2
# The code page is guessed from the distinct values among at most this many non-ASCII cells.
_SAMPLE_CELLS = 20_000
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WESTERN, _CENTRAL, _TURKISH = "cp1252", "cp1250", "cp1254"
_CODE_PAGES = [*(f"cp{number}" for number in range(1250, 1258)), "cp874", "cp932", "gb18030", "cp949", "big5"]
# The non-ASCII characters of ordinary Western text: symbols, and short runs of accented letters.
_WESTERN_SIGNS = "€£¥¢§•·¡°®©™½¼¾²µ×«»…–—‘’“”„´\xa0"  # noqa: RUF001
_WESTERN_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœºª"
# Czech, Hungarian and Romanian text also decodes to Western letters, including some of these. chardet scores it at
# least about twice as high in its own code page, while a menu that mixes Western languages seldom scores a fifth higher
# there.
_CENTRAL_AS_WESTERN = "ãèìøõùû"
_CLEAR_MARGIN = 1.5
_CELL = re.compile(rb"[^\x00-\x1f\x80-\xff,;]{0,40}[\x80-\xff][^\x00-\x1f,;]{0,200}")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


def wide_encoding(content: bytes) -> str | None:
    """Return the name of the UTF-16 or UTF-32 encoding that the content's first bytes show, or None."""
    head = content[:_WIDE_SAMPLE_BYTES]
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > _MIN_ZERO_SHARE * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def as_utf8(pieces: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    """Yield a file's chunks re-encoded as UTF-8, without byte-order marks.

    Unless `encoding` is given or the file is UTF-16 or UTF-32, it is detected from the first chunk that is not ASCII.
    """
    start = next(pieces, b"")
    pieces, encoding = chain([start], pieces), encoding or wide_encoding(start)
    while encoding is None and (piece := next(pieces, None)) is not None:
        if piece.isascii():
            yield piece
        else:
            pieces, encoding = chain([piece], pieces), "utf-8" if _is_utf8(piece) else _guess_code_page(piece)
    try:
        for text in codecs.iterdecode(pieces, encoding or "utf-8"):
            # Exports that were joined end to end each start with a byte-order mark.
            yield text.removeprefix("\ufeff").replace("\n\ufeff", "\n").encode()
    except LookupError:
        raise ValueError(f'there is no encoding called "{encoding}".') from None
    except UnicodeError:
        raise ValueError(f"it is not all text in {encoding}. Name its encoding (--encoding).") from None


def _is_utf8(piece: bytes) -> bool:
    """Return whether the bytes are valid UTF-8, allowing them to end in the middle of a character."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(piece)
    except UnicodeError:
        return False
    return True


def _sample_non_ascii_cells(content: bytes) -> list[bytes]:
    """Return a sample of the distinct cells with non-ASCII bytes. Digits and separators do not reveal a language."""
    cells: list[bytes] = []
    start = 0
    while len(cells) < _SAMPLE_CELLS and (found := _NOT_ASCII.search(content, start)):
        cell = _CELL.search(content, max(start, found.start() - 40))
        assert cell
        cells.append(cell[0])
        start = cell.end()
    return list(dict.fromkeys(cells))


def _guess_code_page(content: bytes) -> str:
    """Return the most likely Windows code page. A warning states the guess, unless the text is plainly Western."""
    cells = _sample_non_ascii_cells(content)
    western = [cell.decode(_WESTERN, errors="replace") for cell in cells]
    text = "\n".join(western).lower()
    if any(re.search("Ã[\xa0-\xbf]", cell) and _is_utf8(cell.encode(_WESTERN, "replace")) for cell in western):
        raise ValueError("it mixes UTF-8 with other bytes. Export it again, or name its encoding (--encoding).")
    if not re.search(rf"[^\x00-\x7f{_WESTERN_SIGNS}]|\w[£¥][^\W\d]|£[^\W\d]|[^\x00-\x7f\xa0€]{{2}}", text):
        return _WESTERN
    could_be_western = not re.search(rf"[^\x00-\x7f{_WESTERN_SIGNS}{_WESTERN_LETTERS}]|[^\x00-\x7f]{{3}}", text)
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
