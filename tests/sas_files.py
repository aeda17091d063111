"""A writer of small .sas7bdat files, which no library has."""

import struct

PAGE = 4096
MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


def sas7bdat(columns, *, formats=None, encoding=62, deleted=(), title=b"DATA"):
    """`columns` has lists of floats, or of bytes up to 16 long. 62 stands for Windows-1252."""
    is_text = [isinstance(values[0], bytes) for values in columns.values()]
    widths = [16 if each else 8 for each in is_text]
    rows = [
        b"".join(v.ljust(16) if isinstance(v, bytes) else struct.pack("<d", v) for v in row)
        for row in zip(*columns.values(), strict=True)
    ]
    texts = bytearray(b" " * 48)

    def reference(text):
        texts.extend(text.ljust(-(-len(text) // 4) * 4))
        return struct.pack("<3H", 0, len(texts) - -(-len(text) // 4) * 4, len(text))

    def listed(mark, entries):
        body = b"".join(entries)
        return struct.pack("<iH6x", mark, len(body) + 8) + body + bytes(8)

    sizes = struct.pack("<16x6I", sum(widths), len(rows), len(deleted), 0, len(columns), 0)
    names = listed(-1, [reference(name.encode("latin-1")) + bytes(2) for name in columns])
    places = [
        struct.pack("<2I2xBx", sum(widths[:k]), widths[k], 1 + is_text[k])
        for k in range(len(columns))
    ]
    displays = [
        (b"\xfe\xfb\xff\xff".ljust(34, b"\0") + reference((formats or {}).get(n, b""))).ljust(
            52, b"\0"
        )
        for n in columns
    ]
    texts[:2] = struct.pack("<H", len(texts) - 8)
    parts = [
        (b"\xf7" * 4 + sizes).ljust(480, b"\0"),
        b"\xf6" * 4 + struct.pack("<I4x", len(columns)),
        struct.pack("<i", -3) + texts,
        names,
        listed(-4, places),
        *displays,
    ]
    pointers, end = b"", PAGE
    for part in parts:
        end -= len(part)
        pointers += struct.pack("<2I4x", end, len(part))
    described = struct.pack("<16x3H2x", 0, len(parts), len(parts)) + pointers

    flags = sum(1 << (255 - row) for row in deleted).to_bytes(32)
    data = (
        struct.pack("<16x3H2x", 0x180 if deleted else 0x100, len(rows), 0) + b"".join(rows) + flags
    )

    header = bytearray(MAGIC.ljust(1024, b"\0"))
    header[32:40] = b"\x22\x22\x00\x22\x22\x01\x022"
    header[70], header[84:164] = encoding, b"SAS FILE" + title.ljust(64) + b"DATA    "
    header[196:208] = struct.pack("<3I", len(header), PAGE, 2)
    header[216:240] = b"9.0401M1Linux".ljust(24, b"\0")
    first_page = described.ljust(end, b"\0") + b"".join(reversed(parts))
    return bytes(header) + first_page + data.ljust(PAGE, b"\0")
