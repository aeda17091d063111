"""Small workbooks, and files of statistical packages."""

import io
import struct
import zipfile
from datetime import date, datetime, time

import pandas as pd
import pyreadstat
import xlwt
from sas_files import sas7bdat

KINDS = ["dta114", "dta117", "dta118", "xpt5", "xpt8", "sav", "zsav", "por", "sas7bdat"]
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
# Excel's own numbers for three formats, and their text.
STYLES = {date: (14, "M/D/YY"), datetime: (22, "M/D/YY h:mm"), time: (21, "h:mm:ss")}


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def serial(value):
    if isinstance(value, time):
        return (3600 * value.hour + 60 * value.minute + value.second) / 86_400
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    return (moment - datetime(1899, 12, 30)).total_seconds() / 86_400


def relations(targets, kind):
    links = (
        f'<Relationship Id="r{k}" Type="{RELATIONS}/{kind}" Target="{target}"/>'
        for k, target in enumerate(targets)
    )
    return f"<Relationships>{''.join(links)}</Relationships>"


def xlsx(sheets, extra="", hidden=()):
    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        if type(value) in STYLES:
            return f'<c s="{list(STYLES).index(type(value)) + 1}"><v>{serial(value)}</v></c>'
        if isinstance(value, bool):
            return f'<c t="b"><v>{value:d}</v></c>'
        return "<c/>" if value is None else f"<c><v>{value!r}</v></c>"

    parts = {
        f"worksheets/sheet{k}.xml": "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
        for k, rows in enumerate(sheets.values())
    }
    listed = "".join(
        f'<sheet name="{name}" state="{"hidden" if name in hidden else "visible"}" r:id="r{k}"/>'
        for k, name in enumerate(sheets)
    )
    styles = "".join(f'<xf numFmtId="{number}"/>' for number, _ in [(0, ""), *STYLES.values()])
    return zipped(
        {
            "_rels/.rels": relations(["xl/workbook.xml"], "officeDocument"),
            "xl/workbook.xml": f'<workbook xmlns:r="{RELATIONS}"><sheets>{listed}</sheets>'
            "</workbook>",
            "xl/_rels/workbook.xml.rels": relations(parts, "worksheet"),
            "xl/styles.xml": f"<styleSheet><cellXfs>{styles}</cellXfs></styleSheet>",
        }
        | {
            f"xl/{name}": f"<worksheet><sheetData>{rows}{extra}</sheetData></worksheet>"
            for name, rows in parts.items()
        }
    )


def xls(sheets):
    book, file = xlwt.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for r, row in enumerate(rows):
            for c, value in enumerate(row):
                shown = STYLES.get(type(value), (0, "General"))[1]
                sheet.write(r, c, value, xlwt.easyxf(num_format_str=shown))
    book.save(file)
    return file.getvalue()


def xlsb(sheets, last_cell=None):
    def record(kind, body=b""):
        code = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
        return code + bytes([len(body)]) + body

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def cell(column, value):
        style = list(STYLES).index(type(value)) + 1 if type(value) in STYLES else 0
        place = struct.pack("<2I", column, style)
        if isinstance(value, str):
            return record(6, place + wide(value))
        if isinstance(value, bool):
            return record(4, place + bytes([value]))
        return record(5, place + struct.pack("<d", serial(value) if style else value))

    parts = {}
    for k, rows in enumerate(sheets.values()):
        height, width = last_cell or (len(rows), max(map(len, rows), default=0))
        content = record(129) + record(148, struct.pack("<4I", 0, height, 0, width)) + record(145)
        for r, row in enumerate(rows):
            content += record(0, struct.pack("<I13x", r))
            content += b"".join(cell(c, value) for c, value in enumerate(row) if value is not None)
        parts[f"worksheets/sheet{k}.bin"] = content + record(146)
    listed = (record(156, bytes(8) + wide(f"r{k}") + wide(name)) for k, name in enumerate(sheets))
    styles = (record(47, struct.pack("<2H12x", 0, n)) for n, _ in [(0, ""), *STYLES.values()])
    return zipped(
        {
            "_rels/.rels": relations(["xl/workbook.bin"], "officeDocument"),
            "xl/workbook.bin": b"".join(listed) + record(144) + record(132),
            "xl/_rels/workbook.bin.rels": relations(parts, "worksheet"),
            "xl/styles.bin": record(617, struct.pack("<I", 4)) + b"".join(styles),
        }
        | {f"xl/{name}": content for name, content in parts.items()}
    )


def ods(sheets, extra=""):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        kind, attribute = {
            str: ("string", f'string-value="{value}"'),
            bool: ("boolean", f'boolean-value="{str(value).lower()}"'),
            date: ("date", f'date-value="{value}"'),
            datetime: ("date", f'date-value="{str(value).replace(" ", "T")}"'),
            time: ("time", 'time-value="PT{}H{}M{}S"'.format(*str(value).split(":") * 3)),
        }.get(type(value), ("float", f'value="{value!r}"'))
        return f'<table:table-cell office:value-type="{kind}" office:{attribute}/>'

    tables = "".join(
        f'<table:table table:name="{name}">'
        + "".join(
            f"<table:table-row>{''.join(map(cell, row or [None]))}</table:table-row>"
            for row in rows
        )
        + f"{extra}</table:table>"
        for name, rows in sheets.items()
    )
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:spreadsheet>{tables}</office:spreadsheet>",
        }
    )


def written(tmp_path, kind, columns, formats=None, labels=None):
    """The bytes of a file of doubles and texts."""
    if kind == "sas7bdat":
        raw = {n: [v.encode() if isinstance(v, str) else v for v in c] for n, c in columns.items()}
        return sas7bdat(
            raw, formats={n: f.encode() for n, f in (formats or {}).items()}, encoding=20
        )
    options = {"variable_format": formats} | ({"variable_value_labels": labels} if labels else {})
    if kind.startswith("dta"):
        write, options["version"] = (
            pyreadstat.write_dta,
            {"114": 10, "117": 13, "118": 14}[kind[3:]],
        )
    elif kind.startswith("xpt"):
        write, options["file_format_version"] = pyreadstat.write_xport, int(kind[3])
    elif kind == "por":
        write = pyreadstat.write_por
    else:
        write, options["compress"] = pyreadstat.write_sav, kind == "zsav"
    write(pd.DataFrame(columns), tmp_path / "scratch", **options)
    return (tmp_path / "scratch").read_bytes()
