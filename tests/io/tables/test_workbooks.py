import datetime
import re
import zipfile

import openpyxl
import pytest

from jaxeeg.errors import InputError
from jaxeeg.io import limits
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Trial
from jaxeeg.io.sources.listing import discover
from jaxeeg.io.sources.manifest import is_manifest
from jaxeeg.io.tables.table import read_rows, read_table

HEADER = ["Path", "Subject", "Label", "Onset"]
ROWS = [HEADER, ["a.edf", 7, 1, 1.234], ["a.edf", 7, 2, 30], ["b.edf", 12, 1, 0]]
READ = [("a.edf", "7", (Trial(1.234, None, "1"), Trial(30, None, "2"))), ("b.edf", "12", (Trial(0, None, "1"),))]


@pytest.fixture
def path(tmp_path):
    for name in ("a.edf", "b.edf"):
        (tmp_path / name).touch()
    return tmp_path / "labels.xlsx"


def book_of(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def listing_of(book, path):
    book.save(path)
    return discover(path, ReadOptions())


def entries_of(listing):
    return [(entry.name, entry.subject, entry.trials) for entry in listing.entries]


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(old, content) for content in parts.values())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, re.sub(old, new, content))


@pytest.mark.parametrize(
    "sheets",
    [
        {"Data": ROWS},
        {"Data": [["Sleep study"], [], *([None, *row] for row in ROWS), [], [None, "Total", None, None, 31.234]]},
        {"Notes": [["Scored by hand"]], "Empty": [], "Data": ROWS},
        {"Key": [["Column", "Meaning"], ["path", "the file"], ["label", "the stage"]], "Form": [HEADER], "Data": ROWS},
        {"Old": [HEADER, ["b.edf", 1, 1, 1]], "Manifest": ROWS},
    ],
    ids=["plain", "titled", "later sheet", "key and form", "named"],
)
def test_the_table_is_found(path, sheets):
    listing = listing_of(book_of(**sheets), path)
    assert (entries_of(listing), listing.warnings) == (READ, ())


def test_two_sheets_need_a_choice(path):
    book = book_of(Old=[HEADER, ["b.edf", 1, 1, 1]], New=ROWS)
    with pytest.raises(InputError, match=r"labels\.xlsx.*sheets 'Old', 'New'.*hiding"):
        listing_of(book, path)
    book["Old"].sheet_state = "hidden"
    assert entries_of(listing_of(book, path)) == READ


def test_a_merged_cell_holds_for_its_rows(path):
    book = book_of(Data=[["Study"], ["Path", "Subject", "Trial"], [None, None, "Label", "Onset"], *ROWS[1:]])
    for cells in ("A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "B4:B5"):
        book["Data"].merge_cells(cells)
    assert entries_of(listing_of(book, path)) == READ


@pytest.mark.parametrize(
    ("value", "style", "text"),
    [
        (7.0, "General", "7"),
        (7, "000", "007"),
        (7, '"sub-"00', "sub-07"),
        (7, r"\S000", "S007"),
        (7, "0.00", "7"),
        (0.1254, "0.0", "0.1254"),
        (20240305123456, "0.00E+00", "20240305123456"),
        ("007", "@", "007"),
        (True, "General", "TRUE"),
        (datetime.date(2024, 3, 5), "dd/mm/yyyy", "2024-03-05"),
        (datetime.datetime(2024, 3, 5, 22, 30), "m/d/yy h:mm", "2024-03-05 22:30:00"),
        (datetime.time(0, 1, 30), "mm:ss", "00:01:30"),
    ],
)
def test_a_cell_reads_as_it_is_meant(path, value, style, text):
    book = book_of(Data=[["path", "subject"], ["a.edf", value]])
    book["Data"]["B2"].number_format = style
    assert listing_of(book, path).entries[0].subject == text


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["45,125", "0,5", 1.234], [45.125, 0.5, 1.234]),
        (["2.400", "1.230,25", 1.234], [2400, 1230.25, 1.234]),
        (["2,400", "1,230.25", 1.234], [2400, 1230.25, 1.234]),
    ],
)
def test_numbers_typed_as_text_settle_their_own_marks(path, cells, numbers):
    book_of(Data=[["onset"], *([cell] for cell in cells)]).save(path)
    assert read_table(path, required=["onset"]).numbers("onset") == numbers


def test_an_event_table_may_be_a_workbook_whose_format_gives_the_unit(path):
    book = book_of(Data=[["Sample", "Onset"], [1, 1250.5], [2, "0,5"]])
    book["Data"]["B2"].number_format = '0" ms"'
    book.save(path)
    assert [(row.line, row.number("onset")) for row in read_rows(path, one_of=["time", "onset"])] == [
        (2, 1.2505),
        (3, 0.5),
    ]


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("C4", "#N/A", "row 4: the label is the spreadsheet error '#N/A'"),
        ("D4", "#DIV/0!", "row 4: the onset is the spreadsheet error '#DIV/0!'"),
        ("D3", "=D2+30", "row 3: the onset is a formula without a result"),
        ("A5", "=A4", "row 5: the path is a formula without a result"),
        ("D3", datetime.time(1, 30), "row 3: the onset '01:30:00' could be a time of day"),
        ("D3", "1,250", "row 3: the onset '1,250' could have a decimal mark"),
        ("B3", 8, "row 3: a.edf has subject '8', but '7' on row 2"),
        ("E1", "LABEL", "row 1: the column 'label' appears twice"),
        ("XFD9000", "x", "spans 9,000 rows and 16,384 columns"),
    ],
)
def test_an_error_names_the_sheet_and_the_row(path, cell, value, message):
    book = book_of(Data=ROWS)
    book["Data"][cell] = value
    with pytest.raises(InputError, match=rf"labels\.xlsx, sheet 'Data',? {message}"):
        listing_of(book, path)


def test_a_formula_gives_its_result_unless_that_is_a_placeholder(path):
    book_of(Data=[*ROWS[:2], ["a.edf", 7, 2, "=15*2"], ROWS[3]]).save(path)
    rewrite(path, rb"</f>.*?</c>", b"</f><v>0</v></c>")
    with pytest.raises(InputError, match="row 3: the onset is a formula without a result"):
        discover(path, ReadOptions())
    rewrite(path, b"</f><v>0</v>", b"</f><v>30</v>")
    assert entries_of(discover(path, ReadOptions())) == READ


def test_hidden_rows_are_read_with_a_warning(path):
    book = book_of(Data=ROWS)
    book["Data"].row_dimensions[3].hidden = True
    listing = listing_of(book, path)
    assert entries_of(listing) == READ
    assert "sheet 'Data': these rows are hidden or filtered out, and are read all the same: 3." in listing.warnings[0]


def write_ods(path, rows):
    spaces = {name: f"urn:oasis:names:tc:opendocument:xmlns:{name}:1.0" for name in ("office", "table", "text")}
    spaces["calcext"] = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
    declared = " ".join(f'xmlns:{name}="{space}"' for name, space in spaces.items())
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {declared}><office:body><office:spreadsheet><table:table table:name="Data">'
            + "".join(f"<table:table-row {more}>{''.join(cells)}</table:table-row>" for more, *cells in rows)
            + "</table:table></office:spreadsheet></office:body></office:document-content>",
        )


def ods_cell(shown, number=None, more=""):
    kind = '"string"' if number is None else f'"float" office:value="{number}"'
    return f"<table:table-cell office:value-type={kind} {more}><text:p>{shown}</text:p></table:table-cell>"


def test_an_opendocument_sheet_reads_alike(path):
    path = path.with_suffix(".ods")
    merged = ods_cell("a.edf", more='table:number-rows-spanned="2"')
    rows = [
        ['table:number-rows-repeated="2"', '<table:table-cell table:number-columns-repeated="1024"/>'],
        ["", *map(ods_cell, HEADER)],
        ["", merged, ods_cell("007", 7), ods_cell("x"), ods_cell("1,23", 1.234)],
        [
            'table:visibility="filter"',
            "<table:covered-table-cell/>",
            ods_cell("007", 7),
            ods_cell("y"),
            ods_cell("9", 9),
        ],
    ]
    write_ods(path, rows)
    listing = discover(path, ReadOptions())
    assert entries_of(listing) == [("a.edf", "007", (Trial(1.234, None, "x"), Trial(9, None, "y")))]
    assert "read all the same: 5." in listing.warnings[0]
    rows[2][3] = ods_cell("#BEZUG!", more='office:string-value="" calcext:value-type="error"')
    write_ods(path, rows)
    with pytest.raises(InputError, match="sheet 'Data', row 4: the label is the spreadsheet error '#ERROR!'"):
        discover(path, ReadOptions())


def test_content_counts_and_not_the_suffix(path):
    assert entries_of(listing_of(book_of(Data=ROWS), path.with_suffix(".xls"))) == READ
    path.with_suffix(".xls").write_text("".join("\t".join(map(str, row)) + "\n" for row in ROWS))
    assert entries_of(discover(path.with_suffix(".xls"), ReadOptions())) == READ


def test_another_workbook_is_no_manifest(path):
    book_of(People=[["Name", "Pathology"], ["Ann", "none"]]).save(path)
    assert not is_manifest(path)
    with pytest.raises(InputError, match="no column 'path': row 1 of sheet 'People' has Name, Pathology"):
        read_rows(path, one_of=["path"])


@pytest.mark.parametrize(
    "spoil",
    [lambda content: content[:2000], lambda content: b"\xd0\xcf\x11\xe0" + content[:600], lambda content: content[:4]],
    ids=["truncated", "compound", "stub"],
)
def test_a_damaged_workbook_is_named(path, spoil):
    book_of(Data=ROWS).save(path)
    path.write_bytes(spoil(path.read_bytes()))
    assert not is_manifest(path)
    with pytest.raises(InputError, match=r"labels\.xlsx cannot be read as a workbook.*damaged"):
        discover(path, ReadOptions())


def test_a_password_is_named(path):
    with zipfile.ZipFile(path.with_suffix(".ods"), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        entry = "<manifest:file-entry><manifest:encryption-data></manifest:encryption-data></manifest:file-entry>"
        archive.writestr("META-INF/manifest.xml", entry)
    with pytest.raises(InputError, match=r"labels\.ods is protected by a password"):
        discover(path.with_suffix(".ods"), ReadOptions())


def test_a_workbook_that_unpacks_too_far_is_refused_unopened(path, monkeypatch):
    book_of(Data=ROWS).save(path)
    rewrite(path, b"</sheetData>", b" " * 2**21 + b"<broken")
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 2**20)
    with pytest.raises(InputError, match=r"labels\.xlsx unpacks to 2 MB, and the limit for a workbook is 1 MB"):
        discover(path, ReadOptions())
