"""Text in any encoding as UTF-8, keeping count of the original bytes."""

import codecs

from streampipe.errors import InputError

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_WITHOUT_MARK = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}


def choose_encoding(start: bytes, given: str | None) -> str:
    """A byte-order mark decides, then the option, then the zeros of UTF-16."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        name = codecs.lookup(given).name
        return _WITHOUT_MARK.get(name, name)
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


class Transcoded:
    """`text` is `data` as UTF-8. What cannot be decoded stays invalid, and so is reported."""

    def __init__(self, data: memoryview, encoding: str, final: bool) -> None:
        self.text, self._size, self._encoding = data, len(data), encoding
        self._errors = "surrogatepass" if encoding.startswith("utf-") else "surrogateescape"
        if encoding == "utf-8":
            return
        decoder = codecs.getincrementaldecoder(encoding)(self._errors)
        try:
            text = decoder.decode(bytes(data)).encode("utf-8", "surrogatepass")
        except UnicodeError as error:
            raise InputError(f"the text is not {encoding}: {error}") from None
        if unfinished := len(decoder.getstate()[0]):
            text += b"\xff" * final
            self._size -= 0 if final else unfinished
        self.text = memoryview(text)

    def original_size(self, count: int) -> int:
        """The bytes of `data` that became the first `count` of `text`."""
        if count == len(self.text):
            return self._size
        if self._encoding == "utf-8":
            return count
        decoded = str(self.text[:count], "utf-8", "surrogatepass")
        return len(decoded.encode(self._encoding, self._errors))
