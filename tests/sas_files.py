"""A writer of small .sas7bdat files, which no library at hand has."""

import struct

PAGE = 4096
MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


def sas7bdat(columns, *, formats=None, encoding=62, deleted=(), title=b"DATA", order="<", word="I"):
    """`columns` has lists of floats, or of bytes up to 16 long. 62 stands for Windows-1252."""
    size = struct.calcsize(word)

    def pack(codes, *values):
        """W is the machine's word, and w the same with a sign."""
        return struct.pack(order + codes.replace("W", word).replace("w", word.lower()), *values)

    is_text = [isinstance(values[0], bytes) for values in columns.values()]
    widths = [16 if each else 8 for each in is_text]
    rows = [
        b"".join(value.ljust(16) if isinstance(value, bytes) else pack("d", value) for value in row)
        for row in zip(*columns.values(), strict=True)
    ]
    texts = bytearray(b" " * 48)

    def reference(text):
        place = len(texts)
        texts.extend(text + b" " * (-len(text) % 4))
        return pack("3H", 0, place, len(text))

    def listed(mark, entries):
        body = b"".join(entries)
        return pack("wH6x", mark, len(body) + 8) + body + bytes(4 + size)

    names = listed(-1, [reference(name.encode("latin-1")) + bytes(2) for name in columns])
    places = [
        pack("WI2xBx", sum(widths[:k]), widths[k], 1 + is_text[k]) for k in range(len(widths))
    ]
    displays = [
        pack(f"w{22 + 2 * size}x", -1026) + reference((formats or {}).get(name, b"")) + bytes(12)
        for name in columns
    ]
    texts[:2] = pack("H", len(texts) - 4 - size)
    counts = sum(widths), len(rows), len(deleted), 0, len(columns)
    parts = [
        pack(f"{5 * size}s5W", b"\xf7" * 4, *counts).ljust(152 + 82 * size, b"\0"),
        pack(f"{size}s2W", b"\xf6" * 4, len(columns), 0),
        pack("w", -3) + texts,
        names,
        listed(-4, places),
        *displays,
    ]
    described, end = pack(f"{4 * size}x3H2x", 0, len(parts), len(parts)), PAGE
    for part in parts:
        end -= len(part)
        described += pack("3W", end, len(part), 0)
    described = described.ljust(end, b"\0") + b"".join(reversed(parts))

    data = pack(f"{4 * size}x3H2x", 0x180 if deleted else 0x100, len(rows), 0) + b"".join(rows)
    data += sum(1 << (255 - row) for row in deleted).to_bytes(32)

    header = bytearray(MAGIC.ljust(1024, b"\0"))
    header[32], header[35], header[37] = 0x33 if size == 8 else 0x22, 0x22, order == "<"
    header[70], header[84:164] = encoding, b"SAS FILE" + title.ljust(64) + b"DATA    "
    rest = pack("2IW8x", len(header), PAGE, 2) + b"9.0401M1Linux"
    header[196 : 196 + len(rest)] = rest
    return bytes(header) + described + data.ljust(PAGE, b"\0")
