"""What a prompt or a notebook shows. The tutorials' test runs a real notebook."""

import json
import pickle
from pathlib import Path

import pytest
from IPython.core.formatters import DisplayFormatter

import jaxeeg
from jaxeeg import progress
from jaxeeg.display import Rows
from jaxeeg.io.recording import Event
from jaxeeg.system.files import read_log
from tests.support import noise, recording_of, result_of

MARKUP = "<img src=x>"


def in_notebook(value):
    return DisplayFormatter().format(value)[0].get("text/html")


def test_a_recording_sums_up_its_events():
    recording = recording_of(noise(2, 400), events=(Event(0, 1, MARKUP),) * 1000)
    assert repr(recording) == "<Recording memory: 2 channels, 2 s at 200 Hz, 1,000 events>"
    assert "&lt;img src=x&gt; (1000)" in in_notebook(recording) and MARKUP not in in_notebook(recording)


def test_a_fine_tuning_run_shows_its_score(eegnet):
    result = result_of(eegnet)
    assert f"Balanced accuracy {result['balanced_accuracy']:.3f} (" in repr(eegnet) and "chance 0.500" in repr(eegnet)
    assert f"Tested on {result['windows']} windows" in repr(eegnet)
    assert f"{result['auroc']:.3f}" in in_notebook(eegnet) and "report.html" in in_notebook(eegnet)


def test_a_pretraining_run_shows_its_last_held_out_loss(encoder):
    first, *_, last = read_log(encoder / "validation.jsonl")
    assert "Model tiny; Steps 40; Last training loss" in repr(encoder)
    assert f"spatial {last['loss_spatial']:.3f} (baseline {last['baseline_spatial']:.3f})" in in_notebook(encoder)
    assert f"spatial {first['loss_spatial']:.3f}" not in in_notebook(encoder)


@pytest.mark.parametrize(
    ("settings", "shown"), [({"split": "final"}, "keeps nothing for testing"), ({"rehearsal": True}, "Validated on")]
)
def test_a_run_without_a_test_score_says_so(study, tmp_path, settings, shown):
    run = jaxeeg.finetune(data=study, out=tmp_path, model="spectrum", report=False, **settings)
    assert shown in repr(run) and "Tested on" not in repr(run)


def test_a_run_is_still_a_path(eegnet):
    plain = Path(str(eegnet))
    assert isinstance(eegnet, Path) and eegnet == plain and hash(eegnet) == hash(plain) and f"{eegnet}" == str(plain)
    assert type(pickle.loads(pickle.dumps(eegnet))) is type(plain)
    for derived in (eegnet / "result.json", eegnet / "absent", eegnet.parent):
        assert repr(derived) == repr(Path(str(derived))) and in_notebook(derived) is None


def test_results_are_shown_as_a_table_and_are_still_a_list(eegnet, newcomers, tmp_path):
    rows = jaxeeg.evaluate(eegnet, data=newcomers, out=tmp_path)
    plain = list(rows)
    assert repr(rows).splitlines()[0].split() == list(rows[0]) and "<th>kappa</th>" in in_notebook(rows)
    assert rows == plain and str(rows) == str(plain) and json.dumps(rows) == json.dumps(plain)
    assert type(pickle.loads(pickle.dumps(rows))) is list
    assert MARKUP not in in_notebook(Rows([{"run": MARKUP}]))


def test_a_bar_in_a_notebook_is_redrawn_seldom_and_ends_where_the_work_did(monkeypatch):
    drawn = []

    class Handle:
        def update(self, content, raw):
            drawn.append(content["text/html"])

    monkeypatch.setattr(progress, "is_notebook", lambda: True)
    monkeypatch.setattr("IPython.display.display", lambda *_, **__: Handle())
    monkeypatch.setattr("jaxeeg.display._REDRAW_SECONDS", float("inf"))
    with pytest.raises(KeyboardInterrupt), progress.progress(MARKUP, 100) as advance:
        for done in range(1, 41):
            advance(done, MARKUP)
        raise KeyboardInterrupt
    (bar,) = drawn
    assert '<progress value="40" max="100">' in bar and MARKUP not in bar
