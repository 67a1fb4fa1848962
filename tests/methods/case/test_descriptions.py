import json

import pytest

from jaxeeg.errors import InputError
from jaxeeg.methods.case.descriptions import read_descriptions
from tests.methods.case.support import entry, write_entries


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_bare_list_is_read_as_editors_save_it(tmp_path, encoding):
    typed = entry(" t3", hemisphere="Left ", primary_functions="hearing", embedding_text=" Weak  µ\nrhythm. ")
    (tmp_path / "mine.json").write_text(json.dumps([typed], ensure_ascii=False), encoding=encoding)
    (read,) = read_descriptions(tmp_path / "mine.json").electrodes
    assert (read.electrode, read.hemisphere, read.primary_functions) == ("T7", "left", ("hearing",))
    assert read.embedding_text == "Weak µ rhythm."


def test_sixty_words_are_allowed(tmp_path):
    file = write_entries(tmp_path / "mine.json", [entry("C3", embedding_text="word " * 60)])
    assert len(read_descriptions(file).texts[0].split()) == 60


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"electrodes": [\n{,', "not valid JSON at line 2"),
        ('{"task": "a", "task": "b"}', "'task' twice"),
        ({"electrodes": []}, "holds no descriptions"),
        ({"format_version": 2, "electrodes": [entry("C3")]}, "format version 2"),
        ({"encodr": "x", "electrodes": [entry("C3")]}, "'encodr' is not a known field"),
        ([entry("T7"), entry("T3")], "T7 more than once"),
        ([entry("C3"), entry("C4", embedding_text="word " * 61)], r"entry 2 \(C4\): embedding_text has 61 words"),
        ([entry("C3", task_relevance=" ")], "task_relevance is empty"),
        ([entry("C3", hemisphere="port")], "hemisphere is 'port'.*'midline'"),
        (["C3"], "entry 1: the entry is 'C3'"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    (tmp_path / "mine.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(InputError, match=rf"mine\.json.*{message}"):
        read_descriptions(tmp_path / "mine.json")
