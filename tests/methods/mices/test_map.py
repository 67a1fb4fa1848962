import html
import json
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from jaxeeg.methods.mices import report
from jaxeeg.methods.mices.run import select

QUICK = {"shuffles": 1, "folds": 2}


def maps_of(run):
    return json.loads((run / "map.json").read_text())["maps"]


@pytest.fixture(scope="module")
def two_people(trial_rows, write_manifest):
    """Twenty trials of ann and forty of bob."""
    return write_manifest(trial_rows[20:80])


def test_without_the_extra_the_report_says_how_to_get_the_map(two_people, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "umap", None)
    monkeypatch.setattr("jaxeeg.report.page.figure_block", lambda _, text: text)
    run = select(data=two_people, out=tmp_path, **QUICK)
    assert 'pip install ".[umap]"' in html.unescape((run / "report.html").read_text("utf-8"))
    assert not (run / "map.json").exists()


def test_each_point_is_drawn_as_its_own_window_was_selected(two_people, tmp_path, monkeypatch):
    # The stand-in takes no labels, so it also shows that none are given.
    reducer = SimpleNamespace(fit_transform=lambda spectra: spectra[:, :2])
    monkeypatch.setitem(sys.modules, "umap", SimpleNamespace(UMAP=lambda **_: reducer))
    monkeypatch.setattr("jaxeeg.methods.mices.window_map.MOST_WINDOWS", 250)
    figures = {}
    monkeypatch.setattr("jaxeeg.report.page.figure_block", lambda f, text: figures.update({text: f}) or text)
    run = select(data=two_people, out=tmp_path, **QUICK)
    windows, (everybody, one) = pd.read_csv(run / "windows.csv"), maps_of(run)
    assert one["group"].endswith("/bob") and set(windows.person[one["rows"]]) == {one["group"]}
    shown, points = windows.iloc[everybody["rows"]], np.array(everybody["points"])
    figure = figures[f"Everybody: 250 at random of 300 windows, {shown.kept.sum()} of them kept."]
    (legend,) = figure.legends
    assert len(legend.get_texts()) == 4
    for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True):
        label, state = text.get_text().split(", ")
        style = handle.get_marker(), handle.get_color()
        drawn = [line.get_xydata() for line in figure.axes[0].lines if (line.get_marker(), line.get_color()) == style]
        wanted = points[(shown.label == label) & (shown.kept == (state == "kept"))]
        assert sorted(np.concatenate(drawn).tolist()) == sorted(wanted.tolist())


@pytest.mark.slow
@pytest.mark.torch
def test_the_real_umap_keeps_like_windows_together(two_people, tmp_path):
    # It is not skipped without UMAP, so that the second environment cannot lose the extra unnoticed.
    from jaxeeg.methods.mices.window_map import window_maps

    run = select(data=two_people, out=tmp_path, **QUICK)
    everybody, one = maps_of(run)
    assert (len(everybody["points"]), len(one["points"])) == (300, 200)
    assert cross_val_score(KNeighborsClassifier(), one["points"], one["labels"]).mean() > 0.7
    (section,) = [section for section in report.sections(run) if section.title == "Map of the windows"]
    assert len(section.blocks) == 3 and section.blocks[0].uri in html.unescape((run / "report.html").read_text("utf-8"))

    # The fewest windows that a study takes, and a person whose electrodes are all flat.
    for spectra in (np.eye(4, dtype=np.float32), np.zeros((40, 4), np.float32)):
        same = np.zeros(len(spectra), int)
        first, again = (window_maps(spectra, same, same, same == 0, 0) for _ in range(2))
        assert np.isfinite(first[0]["points"]).all() and first == again
