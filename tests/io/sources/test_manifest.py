import csv
import gc
import gzip
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxeeg
from jaxeeg.errors import InputError
from jaxeeg.io.options import ReadOptions
from jaxeeg.io.recording import Trial
from jaxeeg.io.sources.listing import discover, read_entry
from tests.miniatures import WRITERS
from tests.miniatures.containers import write_csv, write_text
from tests.miniatures.signals import noise

PLAIN = ReadOptions()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manifests") / "study"
    for name in ("night/a.edf", "night/b.edf"):
        write_text(folder / name, "")
    return folder


def listing_of(folder, text, name="manifest.csv"):
    return discover(write_text(folder / name, text), PLAIN)


def test_rows_become_trials_and_extra_columns_attributes(study):
    first, second = listing_of(
        study,
        "path,subject,session,label,onset,duration,split,Site,note\n"
        f"{study / 'night' / 'b.edf'},NA,,rest,,,Test,Oslo,\n"
        "night/a.edf,007,1,right,8,,val,Bern,late\n"
        "./night/a.edf,007,,left,0.5,4,train,Bern,early\n",
    ).entries
    assert (first.name, first.person, first.session) == ("night/a.edf", "study/007", "1")
    assert first.trials == (Trial(0.5, 4, "left", "train"), Trial(8, None, "right", "validation"))
    assert first.attributes == {"site": "Bern"}
    assert (second.subject, second.trials) == ("NA", (Trial(0, None, "rest", "test", to_end=True),))
    assert second.attributes == {"site": "Oslo", "split": "test"}


@given(
    onsets=st.lists(st.integers(0, 4000), min_size=1, max_size=5, unique=True),
    label=st.text('abé ;,"=<', min_size=1, max_size=6).map(str.strip).filter(bool),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    title=st.booleans(),
    path=st.sampled_from(["night/a.edf", "night\\a.edf", ".\\Night\\A.EDF", " night/a.edf "]),
    heading=st.sampled_from([str.lower, str.upper, " {} ".format]),
)
def test_any_way_of_saving_gives_the_same_trials(
    study, onsets, label, separator, encoding, line_end, title, path, heading
):
    mark = "," if separator == ";" else "."
    rows = [["Sleep study"], []] * title + [[heading(name) for name in ("subject", "path", "label", "onset")]]
    rows += [["007", path, label, f"{onset / 4:.2f}".replace(".", mark)] for onset in onsets] + [[""] * 4]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=line_end).writerows(rows)
    (study / "saved.csv").write_bytes(text.getvalue().encode(encoding))
    (entry,) = discover(study / "saved.csv", PLAIN).entries
    assert (entry.name, entry.person) == ("night/a.edf", "saved/007")
    assert entry.trials == tuple(Trial(onset / 4, None, label) for onset in sorted(onsets))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path\n", "lists no recordings"),
        ("file,filename\nnight/a.edf,a.edf\n", "'file', 'filename' could each give the path"),
        ("path\nnight/a.edf\n\nnight/c.edf\n", r"line 4: 'night/c\.edf' does not exist"),
        ("path\nC:\\data\\a.edf\n", "line 2.*Windows drive"),
        (f"path\n{'x' * 5000}\n", "line 2.*does not exist"),
        ("path\nnight\n", "line 2.*not a recording"),
        ("path,label\n,x\n", "line 2.*path is empty"),
        ("path,subject\nnight/a.edf,1\nnight/a.edf,2\n", "line 3.*subject '2'.*'1' on line 2"),
        ("path,subject\nnight/a.edf,1\nnight/b.edf,\n", "line 3.*subject is empty"),
        ("path,label\nnight/a.edf,x\nnight/a.edf,y\n", "line 3.*label 'y'.*'x' on line 2"),
        ("path,split\nnight/a.edf,train\nnight/a.edf,test\n", "line 3.*split 'test'.*line 2"),
        ("path,split\nnight/a.edf,holdout\n", "line 2.*'holdout'"),
        (
            "path,label,onset,duration,split\nnight/a.edf,x,0,5,train\nnight/a.edf,x,4,5,test\n",
            "line 3.*overlaps line 2",
        ),
        ("path,label,onset,duration\nnight/a.edf,x,NaN,2\nnight/a.edf,x,4,2\n", "line 2.*onset is missing"),
        ("path,label,onset\nnight/a.edf,x,1:30\n", "line 2.*'1:30'"),
        ("path,label,onset\nnight/a.edf,x,inf\n", "line 2.*'inf'"),
        ("path,label\nnight/a.edf,#N/A\n", "line 2: the label is the spreadsheet error '#N/A'"),
        ("path,label,onset (ms),duration\nnight/a.edf,x,500,2\n", "'duration' has none"),
        ("path,label,onset\nnight/a.edf,x,1e999\n", "line 2.*too large"),
        ("path,label,onset\nnight/a.edf,x,-1\n", "line 2.*-1"),
        ("path,label,duration\nnight/a.edf,x,-1\n", "line 2.*-1"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_manifest_names_its_file_and_line(study, text, message):
    with pytest.raises(InputError, match=rf"manifest\.csv.*{message}"):
        listing_of(study, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path,subject\nnight/a.edf,07\nnight/b.edf,7\n", "'07', '7' count as different subjects"),
        ("path,label\nnight/a.edf,Rest\nnight/b.edf,rest\n", "different labels"),
        ("path,label\nnight/a.edf,rest.\nnight/b.edf,ｒｅｓｔ\n", "different labels"),
        ("path,site\nnight/a.edf,#REF!\n", "'site' has errors"),
        ("path,label\n" + "night/a.edf,x\n" * 12, "3 more lines repeat"),
        ("path,Subject ID\nnight/a.edf,1\n", "none called 'subject'"),
        ("path,subjet\nnight/a.edf,1\n", "'subjet' but none called 'subject'"),
        ("path,lable\nnight/a.edf,x\n", "'lable' but none called 'label'"),
        ("path,spilt\nnight/a.edf,test\n", "'spilt' but none called 'split'"),
        ("path,label,start (s)\nnight/a.edf,x,1\n", "none called 'onset'"),
        ("path,label\nnight/a.edf,x\nnight/a.edf,x\n", "line 3 repeats line 2"),
        ("path,label\nnight/a.edf,x\nnight/b.edf,\n", "no label"),
        ("path\nnight/a.edf\nnight/b.edf\n", "its own person"),
    ],
)
def test_a_doubtful_manifest_gives_a_warning(study, text, message):
    assert any(message in warning for warning in listing_of(study, text).warnings)


@pytest.mark.parametrize(
    "text",
    [
        "File Name,label,onset,duration,split\nnight/a.edf,x,0.009,2,train\n",
        "path,label,Onset (ms),duration_s,split\nnight/a.edf,x,9,2,Train.\n",
        "path,label,onset,duration,split\n,,-,-,\nnight/a.edf,x,0.009,2,train\nTotal,,0.009,2,\n",
        "path,label,onset,duration,split\n# night/b.edf,y,0,2,test\nnight/a.edf,x,9 ms,2 s,train\n",
    ],
)
def test_other_headings_and_asides_give_the_same_trial(study, text):
    listing = listing_of(study, text)
    assert [(entry.name, entry.trials) for entry in listing.entries] == [
        ("night/a.edf", (Trial(0.009, 2, "x", "train"),))
    ]
    assert not listing.warnings


def test_a_manifest_may_be_gzipped(study):
    (study / "packed.csv.gz").write_bytes(gzip.compress(b"path,label\nnight/a.edf,x\n"))
    (entry,) = discover(study / "packed.csv.gz", PLAIN).entries
    assert (entry.name, entry.trials[0].label) == ("night/a.edf", "x")


def test_a_long_manifest_keeps_its_rows_and_their_lines(study):
    rows = [f"night/{'ab'[row % 2]}.edf,{row % 7},{5000 - row}.5\n" for row in range(3000)]
    first, _ = listing_of(study, "".join(["path,label,onset\n", *rows])).entries
    assert first.trials == tuple(Trial(5000.5 - row, None, str(row % 7)) for row in range(2998, -1, -2))
    with pytest.raises(InputError, match="line 3004: the onset 'soon'"):
        listing_of(study, "".join(["path,label,onset\n", 'night/a.edf,"two\nlines",0\n', *rows, "night/a.edf,x,soon"]))
    assert gc.isenabled()


def test_a_known_corpus_keeps_its_reader_and_its_people_unless_the_manifest_names_others(tmp_path):
    WRITERS["adhd_children"](tmp_path / "data", people=1, seconds=2)
    (entry,) = listing_of(tmp_path / "lists", "path,label,group\n../data/ADHD_part1/v1p.mat,x,y\n").entries
    assert (entry.name, entry.person) == ("../data/ADHD_part1/v1p.mat", "adhd_children/v1p")
    assert entry.attributes["group"] == "ADHD"
    (entry,) = listing_of(tmp_path, "path,subject\ndata/ADHD_part1/v1p.mat,Ann\n", "children.csv").entries
    recording = read_entry(entry, PLAIN)
    assert (recording.corpus, recording.subject, recording.sfreq) == ("children", "Ann", 128)


def test_a_table_of_samples_is_no_manifest(tmp_path):
    path = write_csv(tmp_path / "a.csv", ["C3", "C4"], noise(0, 2, 50), "# File path,C:\\a.csv\n")
    assert [entry.path for entry in discover(path, PLAIN).entries] == [str(path)]


@pytest.mark.parametrize("row", ["pth,subject,label\nnight/a.edf,ana,x", "pth,label,onset,duration\nnight/a.edf,x,0,5"])
def test_a_manifest_with_a_misspelt_path_column_is_told_its_name(tmp_path, row):
    (path := tmp_path / "labels.csv").write_text(row + ("\n" + row.partition("\n")[2]) * 5)
    with pytest.raises(InputError, match="name its column of files `path`"):
        jaxeeg.read(path, sfreq=100)
