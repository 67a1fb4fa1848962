import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.errors import InputError
from jaxeeg.io.tables.table import read_rows, read_table
from jaxeeg.io.tables.text import read_text


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return tmp_path / "a.csv"


@given(
    labels=st.lists(st.text("abé ,;'\"", min_size=1, max_size=6).map(lambda text: f"x{text}x"), min_size=1, max_size=5),
    marks=st.sampled_from([(",", "."), (",", ","), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from([[], [["My study"]], [["My study", "", ""], []], [["# a, b"]]]),
    spelling=st.sampled_from([str, str.upper, " {} ".format]),
)
def test_any_way_of_saving_reads_the_same(tmp_path_factory, labels, marks, encoding, line_end, above, spelling):
    separator, decimal = marks
    rows = [*above, list(map(spelling, ["Subject", "Trial Type", "Onset"]))]
    for index, label in enumerate(labels):
        rows += [[f"00{index}", label, f"{index}{decimal}25"], ["", "", ""]]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=line_end).writerows(rows)
    table = read_table(saved(tmp_path_factory.mktemp("table"), text.getvalue(), encoding), required=["subject"])
    assert table.columns == ("subject", "trial_type", "onset")
    assert [(row.line, row["subject"], row["trial_type"], table.number(row, "onset")) for row in table.rows] == [
        (len(above) + 2 + 2 * index, f"00{index}", label, index + 0.25) for index, label in enumerate(labels)
    ]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a;b\n1,234;x", 1.234),
        ("a,b\n1.234,x", 1.234),
        ("a\tb\n1,234\t0,5", 1.234),
        ('a,b\n"1,234.5",x', 1234.5),
        ("a;b\n1.234,5;x", 1234.5),
        ("sep=;\na;b\n−2e1;x", -20),
        ("a\n1,5", 1.5),
        ("a,b\n１２．５,x", 12.5),
        ('a,b\n"2,400",x\n0.5,x', 2400),
        ("a;b\n2.400;x\n1.230,25;x", 2400),
        ("a;b\n2,400;x\n1,230.25;x", 2400),
        ("a,b\n1\0\0,x\0\n", 1),
    ],
)
def test_numbers(tmp_path, text, value):
    table = read_table(saved(tmp_path, text), required=["a"])
    assert table.number(table.rows[0], "a") == table.numbers("a")[0] == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('a,b\n"1,234",x', "line 2: the a '1,234' could have a decimal mark or a thousands separator"),
        ("a;b\n1.234;0,5", "line 2: the a '1.234' could have"),
        ("a;b\n1.250;x\n0,5;x", "line 2: the a '1.250' could have"),
        ('a,b\n"1,250",x\n0.5,x\n2400,x', "line 2: the a '1,250' could have"),
        ("a,b\n#DIV/0!,x", "line 2: the a is the spreadsheet error '#DIV/0!'"),
        ("a,b\n0:01:30,x", "line 2: the a '0:01:30' could be a time of day"),
        ('a,b\n1,"x', "line 2 opens a quote"),
        pytest.param("a,b\n" + "1,x\n" * 2000 + "2,y" + "\0" * 20, "half copied", id="half copied"),
        ("a,b\n\nsoon,x", "line 3: the a 'soon' is not a number"),
        ("a,b\nnan,x", "is not a number"),
        ("a,b\n1,5,x", "line 2 has 3 cells under a header of 2"),
        ('a,b\n1,"x\n2,y', "line 2 opens a quote"),
        ("a,A\n1,2", "'a' appears twice"),
        ("b,c\n1,2", "no column 'a': line 1 has b, c"),
        ("\n\n", "is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"a\.csv.*{cause}"):
        table = read_table(saved(tmp_path, text), required=["a"])
        table.number(table.rows[0], "a")


@pytest.mark.parametrize(
    "text",
    [
        "onset,duration,label\n-,-,\n1.5,2,a b\n9,4,c",
        "onset,duration,label\n[s],(sec),\n1.5,2,a b\n9,4,c",
        "onset,duration,label\nms,min,\n1500,2 s,a b\n9000,4000ms,c",
        "```csv\nonset,duration,label\n1.5,2,a b\n9,4,c\n```\n",
        "| onset | duration | label |\n|---|--:|:--|\n| 1.5 | 2 | a b |\n| 9 | 4 | c |\n",
        "onset,duration,label\n1.5,2,a\xa0b\n# late, tired, cold, hungry\nOnset,Duration,Label\n9,4,c\nTotal,6,",
        "label,onset,duration\na b,1.5,2\nc,9,4\nTotal,,6\nMean,,3",
        "label,onset,duration\na b,1.5,2\nc,9,4\nTotal,10.5,6",
        "ＯＮＳＥＴ,duration,label\n1.5 s,2,a b\n9 s,4,c",
    ],
)
def test_what_is_no_entry_is_skipped_and_units_are_followed(tmp_path, text):
    rows = read_rows(saved(tmp_path, text), one_of=["onset"])
    assert [(row.number("onset"), row.number("duration"), row.value("label")) for row in rows] == [
        (1.5, 2, "a b"),
        (9, 4, "c"),
    ]


@pytest.mark.parametrize("label", ["total", "sum", "# 1", "s", "-"])
def test_an_entry_is_kept_whatever_its_label(tmp_path, label):
    rows = read_rows(saved(tmp_path, f"label,onset\n{label},1\nx,2\n{label},4"), one_of=["onset"])
    assert [row.value("label") for row in rows] == [label, "x", label]


@pytest.mark.parametrize(
    "text", ["onset,duration\nms,\n1,2", "onset,duration\nsamples,samples\n1,2", "onset_(ms),onset\ns,s\n1,2"]
)
def test_units_that_leave_a_doubt_are_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"line 2: the onset '\w+' is not a number"):
        read_rows(saved(tmp_path, text), one_of=["onset"])[0].number("onset")


@pytest.mark.parametrize(("word", "encoding"), [("покой", "cp1251"), ("休息", "gbk"), ("安静", "cp932")])
def test_a_code_page_that_is_not_western_is_refused(tmp_path, word, encoding):
    with pytest.raises(InputError, match=r"code page.*line 2.*UTF-8"):
        read_table(saved(tmp_path, f"path,label\na,{word}\n", encoding), required=["path"])


def test_a_western_code_page_is_assumed_with_a_warning(tmp_path):
    table = read_table(saved(tmp_path, "path,label\nsub\\a.edf,Größe ação\n", "cp1252"), required=["path"])
    assert dict(table.rows[0]) == {"path": "sub\\a.edf", "label": "Größe ação"}
    assert "Windows-1252" in table.warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_loses_its_mark_and_its_line_ends(tmp_path, encoding):
    assert read_text(saved(tmp_path, 'name = "é"\r\n', encoding)) == 'name = "é"\n'
