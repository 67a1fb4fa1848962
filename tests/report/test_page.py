import matplotlib
import numpy as np
import pytest

from jaxeeg.report.curves import series
from jaxeeg.report.diagnostics import scalp_places
from jaxeeg.report.page import (
    MOST_ROWS,
    Section,
    add_legend,
    figure_block,
    new_figure,
    plot_label,
    render,
    short_names,
    table_block,
)
from tests.report.folders import Page


def shown(*blocks):
    return Page(render("Title", [Section("Part", "", blocks)]))


def test_markup_stays_text_in_every_place():
    text = "<script>alert(1)</script>"
    blocks = [text, table_block([text], [[text]], text, folded=text)]
    page = Page(render(text, [Section(text, text, blocks)], [text], subtitle=text))
    assert "script" not in page.tags
    assert page.rows == [[text], [text]]
    assert page.warnings == [text]


@pytest.mark.filterwarnings("error")
def test_plot_text_is_literal_and_leaves_no_trace_in_matplotlib():
    before = dict(matplotlib.rcParams.copy())
    figure, axes = new_figure(xlabel="$x^$", ylabel="脳波 \x01")
    (line,) = axes.semilogy([1, 1000])
    axes.set_xticks([0, 1], ["$a_$", plot_label("bad\udcff")])
    add_legend(figure, [(line, "_hidden")])
    (texts,) = shown(figure_block(figure, "Caption")).plots
    assert {"$x^$", "脳波 \ufffd", "$a_$", "bad\ufffd", "_hidden", "100"} <= set(texts)
    assert dict(matplotlib.rcParams.copy()) == before


def test_the_same_figure_gives_the_same_bytes():
    def block():
        figure, axes = new_figure(2, 2)
        axes.plot([1, 2], "o")
        return figure_block(figure, "")

    assert block() == block()


def test_cells_are_formatted_and_long_tables_say_that_they_are_cut():
    row = [np.float32(0.5), -1e-9, np.int64(1200), None, float("nan"), True]
    page = shown(table_block(list("abcdef"), [row] * (MOST_ROWS + 1)))
    assert page.rows[1:] == [["0.500", "0.000", "1,200", "–", "–", "yes"]] * MOST_ROWS
    assert f"The first {MOST_ROWS} of {MOST_ROWS + 1} rows" in page.text


def test_cells_break_at_slashes_and_never_inside_an_interval():
    rows = [["/data/<b>/a_long_folder/rest.edf", "0.552 ± 0.010 (-0.506 to 0.607)"]]
    html = render("Title", [Section("Part", "", [table_block(["Path", "Score"], rows)])])
    assert "/<wbr>&lt;b&gt;/<wbr>" in html and "<span>(-0.506 to 0.607)</span>" in html
    assert Page(html).rows[1:] == rows


def test_a_plots_alternative_text_names_its_axes_or_else_its_caption():
    assert figure_block(new_figure(xlabel="Step", ylabel="Loss")[0], "Caption.").alt == "Plot: Loss against Step"
    untitled = figure_block(new_figure()[0], '"><script>. More.')
    assert untitled.alt == 'Plot: "><script>' and "script" not in shown(untitled).tags


def test_a_long_log_is_averaged_and_gaps_are_skipped():
    lines = [{"step": step, "loss": step % 2} for step in range(8)]
    lines += [{"step": 8, "loss": None}, {"step": 9, "loss": float("inf")}]
    assert series(lines, "loss", most=2).tolist() == [[1.5, 0.5], [5.5, 0.5]]


def test_the_scalp_is_seen_from_above_with_bipolar_channels_between_their_ends():
    fp1, t8, cz = [-0.029, 0.107, 0.033], [0.085, 0.008, 0.038], [0.0, 0.022, 0.147]
    left_front, right, crown, bipolar, unknown = scalp_places([fp1 * 2, t8 * 2, cz * 2, fp1 + t8, None])
    assert left_front[0] < 0 < left_front[1]
    assert right == pytest.approx([1, 0], abs=0.1)
    assert crown == pytest.approx([0, 0], abs=0.1)
    assert bipolar == pytest.approx((left_front + right) / 2)
    assert np.isnan(unknown).all()


def test_names_lose_only_the_whole_folders_that_they_share():
    assert short_names(["/runs/seed1/best", "/runs/seed2/best"]) == ["seed1/best", "seed2/best"]
    assert short_names(["/runs/a", "/runs/a/b"]) == ["a", "a/b"]
    assert short_names(["/runs/a/"]) == ["a/"]
