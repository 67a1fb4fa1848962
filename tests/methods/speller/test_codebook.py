import pytest

from jaxeeg.errors import InputError
from jaxeeg.methods.speller.chart import codebook_chart, write_chart
from jaxeeg.methods.speller.data.codebook import Codebook, default_codebook, load_codebook, write_codebook
from jaxeeg.progress import collected_warnings

HEADER = "character,stage1,stage2,stage3\n"


def test_the_default_has_36_different_codes_and_the_papers_example():
    book = default_codebook()
    assert len(set(book.characters)) == len(set(book.codes)) == 36
    assert book.codes[book.find("d")] == ("feet", "tongue", "visual")
    assert book.codes[book.find("0")] == ("visual", "arithmetic", "arithmetic")
    assert all("feet" not in code[1:] for code in book.codes)


def test_awkward_characters_survive_a_file(tmp_path):
    characters = (" ", ",", '"', "=", "-", "'", "#", "É")
    book = Codebook(characters=characters, codes=default_codebook().codes[: len(characters)])
    write_codebook(tmp_path / "book.csv", book)
    assert load_codebook(tmp_path / "book.csv") == book


def test_a_spreadsheets_copy_reads_the_same(tmp_path):
    text = "My codebook\r\nStage3;Character;Stage1;Stage2\r\nVisual ;7,0;FEET;tongue\r\n\r\nfeet;a;feet;tongue\r\n"
    (tmp_path / "book.csv").write_bytes(text.encode("utf-16"))
    book = load_codebook(tmp_path / "book.csv")
    assert book.characters == ("7", "a")
    assert book.codes == (("feet", "tongue", "visual"), ("feet", "tongue", "feet"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("B,feet,tongue,visual", "line 3: 'B' has the same tasks as 'A' on line 2"),
        ("a,feet,tongue,tongue", "line 3: 'a' is on line 2 already"),
        ("B,feet,,visual", "line 3: 'B' has no task in stage2"),
        ("BC,feet,feet,feet", "line 3: 'BC' cannot be spelled"),
        ("_,feet,feet,feet", "kept for damaged trials"),
        ("", "needs two or more"),
    ],
)
def test_a_bad_codebook_names_its_line(tmp_path, row, message):
    (tmp_path / "book.csv").write_text(f"{HEADER}A,feet,tongue,visual\n{row}\n")
    with pytest.raises(InputError, match=f"book.csv.*{message}"):
        load_codebook(tmp_path / "book.csv")


def test_a_task_used_once_is_doubted(tmp_path):
    (tmp_path / "book.csv").write_text(f"{HEADER}A,music,music,feet\nB,feet,music,tounge\n")
    with collected_warnings() as warnings:
        assert load_codebook(tmp_path / "book.csv").tasks == ("feet", "music", "tounge")
    assert len(warnings) == 1 and "'tounge'" in warnings[0]


def test_the_chart_puts_each_character_at_its_tasks():
    book, read = default_codebook(), {}
    for axes in codebook_chart(book).axes:
        for text in axes.texts:
            across, down = text.get_position()
            ticks = axes.get_xticklabels()[across], axes.get_yticklabels()[down]
            read[text.get_text()] = (axes.get_title().split()[-1], *(tick.get_text() for tick in ticks))
    assert read == dict(zip(book.characters, book.codes, strict=True))


def test_the_chart_is_written_by_its_suffix(tmp_path):
    write_chart(default_codebook(), tmp_path / "chart.pdf")
    assert (tmp_path / "chart.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match=r"chart\.docx"):
        write_chart(default_codebook(), tmp_path / "chart.docx")
