import pytest

from ghostspark.system.byte_order import decode_text, marked_encoding

TEXT = "target: año 面积\r\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_mark_gives_the_encoding_and_is_dropped(encoding):
    content = f"\ufeff{TEXT}".encode(encoding)
    assert decode_text(content) == TEXT
    assert marked_encoding(content) == (None if encoding == "utf-8" else encoding)


def test_text_without_a_mark_must_be_utf_8():
    assert decode_text(TEXT.encode()) == TEXT
    with pytest.raises(UnicodeDecodeError):
        decode_text("año".encode("cp1252"))
