"""Text as editors and spreadsheets save it."""

import codecs

_MARKS = {  # UTF-32 first, since its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, the zero bytes around the first characters tell.
_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def decode(content: bytes) -> str:
    r"""The text in UTF-8, UTF-16, UTF-32 or else Windows-1252, with "\n" ending each line.

    >>> decode("1;2\r\n".encode("utf-16"))
    '1;2\n'
    """
    marked = (encoding for mark, encoding in _MARKS.items() if content.startswith(mark))
    wide = next(marked, None) or _ZEROS.get(tuple(byte == 0 for byte in content[:4]))
    if wide:
        text = content.decode(wide, errors="replace")
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    # Joined files have marks in their midst, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
