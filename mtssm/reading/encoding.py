"""Turn a text file of any encoding into UTF-8 with plain line ends."""

import codecs
import re

from mtssm.errors import MtssmError
from mtssm.reading.log import Log, NoTrajectoriesError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp932", "gb18030", "cp949", "cp950", "euc_jp", "cp1251", "cp1253", "cp1255"]
_EVERYDAY = {
    "cp949": rb"[\xa1\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\x7e\x80-\xfc]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
}
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3,}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\x81-\x90\x98-\x9f]"
)
_FOREIGN_WORD = re.compile(rb"[@-~]{0,30}+[\x80-\xff][@-~\x80-\xff ]*")
_CONTROLS_AT_END = re.compile(rb"[\x00-\x08\x0b-\x1f\x7f][\x00-\x20\x7f]*+$")
_STRAY = re.compile("[\udc80-\udcff]")


def to_utf8(data: bytes, encoding: str | None, log: Log) -> bytes:
    """Decode by the file's own mark, else by `encoding`, else as UTF-8, else by a guess."""
    encoding = _marked(data) or encoding
    if encoding is None and data.count(0, 0, 2000) > 20 + min(len(data), 2000) // 10:
        raise NoTrajectoriesError("It is not a text file. Export the data as CSV, xlsx or Parquet.")
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise MtssmError(
                f"It is not valid {encoding} ({error}). Give another encoding=, or save it again "
                "as UTF-8."
            ) from None
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = _guess(data, log).encode()
    for old, new in ((codecs.BOM_UTF8, b""), (b"\0", b""), (b"\r\n", b"\n"), (b"\r", b"\n")):
        if old[:1] in data:  # Looking for one byte is many times faster than replacing nothing.
            data = data.replace(old, new)
    if stray := _CONTROLS_AT_END.search(data, max(len(data) - 10_000, 0)):
        data = data[: stray.start()] + b"\n"
    if data.startswith(b"```"):
        data = b"\n" + data.partition(b"\n")[2].rstrip().removesuffix(b"```")
    return data


def check_encoding(encoding: str | None) -> None:
    """Refuse a name that is not a text encoding."""
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        raise MtssmError(
            f"encoding must be a name such as 'utf-8', 'cp1252' or 'shift_jis'; got {encoding!r}."
        ) from None


def _marked(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or UTF-16 by a zero in every other byte."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and letters.count(0) <= 0.05 * len(letters):
            return name
    return None


def _guess(data: bytes, log: Log) -> str:
    """Decode a file that is not UTF-8, and show the user a label to judge the guess by."""
    lines = (line for line in data.splitlines() if not line.isascii())
    words = list(dict.fromkeys(word for line in lines for word in _FOREIGN_WORD.findall(line)))
    sample = b" ".join(words[:2000])
    as_utf8 = sample.decode(errors="surrogateescape")
    stray = len(_STRAY.findall(as_utf8))
    if 2 * stray <= sum(not letter.isascii() for letter in as_utf8):
        text = data.decode(errors="surrogateescape")
        log.warn(
            "The file mixes UTF-8 with other bytes, which were read as cp1252. If the labels look "
            "wrong, name its code page with encoding=."
        )
        return _STRAY.sub(lambda byte: _western(bytes([ord(byte[0]) - 0xDC00])), text)

    name = _code_page(sample)
    log.warn(
        f"The file is not UTF-8 and was read as {name}. If accents or characters in the labels "
        "look wrong, pass encoding=, such as 'cp1250', 'shift_jis', 'gbk', 'big5' or 'cp949'."
    )
    return data.decode(name, errors="backslashreplace")


def _code_page(sample: bytes) -> str:
    """Western text has single accents among plain letters; other scripts come in runs."""
    high = len(re.findall(rb"[\x80-\xff]", sample))
    if sum(map(len, _NOT_WESTERN.findall(sample))) < 0.25 * high:
        return "cp1252"
    # Labels are too short for statistics of a language, but they keep to everyday characters.
    for name, everyday in _EVERYDAY.items():
        if len(re.findall(rb"[\x80-\xff]", re.sub(everyday, b"", sample))) <= 0.05 * high:
            return name

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5).best()
    return best.encoding if best else "cp1252"


def _western(data: bytes) -> str:
    return data.decode("cp1252", errors="backslashreplace")
