"""Each class's average response, and the windows that were rejected."""

import numpy as np

from jaxeeg.report import page
from jaxeeg.report.folder import Record
from jaxeeg.report.page import COLOURS, GREY, Block, FigureBlock, Section


def responses_section(responses: Record, is_in_microvolts: bool) -> Section:
    blocks = [_channel_figure(responses, row, is_in_microvolts) for row in range(len(responses["channels"]))]
    text = (
        "The average of each class's preprocessed windows, from training and test data together. Where there are many "
        "channels, those with the largest difference between classes are shown, so a small gap can be due to chance."
    )
    return Section("Average responses", text, blocks)


def rejection_blocks(result: Record) -> list[Block]:
    if not (counts := result.get("rejected")):
        return []
    return [page.table_block(["Class", "Windows left out"], counts.items(), "Rejected by amplitude, before any split.")]


def _channel_figure(responses: Record, row: int, is_in_microvolts: bool) -> FigureBlock:
    figure, axes = page.new_figure(height=2.6, xlabel="Seconds", ylabel="µV" if is_in_microvolts else "Amplitude")
    times, entries = responses["times"], []
    for number, (name, count) in enumerate(zip(responses["classes"], responses["windows"], strict=True)):
        mean, error = (np.array(responses[key][number][row]) for key in ("means", "errors"))
        axes.fill_between(times, mean - error, mean + error, color=COLOURS[number], alpha=0.2, linewidth=0)
        entries.append((axes.plot(times, mean, color=COLOURS[number], linewidth=1.3)[0], f"{name} ({count:,})"))
    axes.axhline(0, color=GREY, linewidth=0.6)
    if times[0] < 0 < times[-1]:
        axes.axvline(0, color=GREY, linewidth=0.6, linestyle="--")
    page.add_legend(figure, entries)
    caption = f"Channel {responses['channels'][row]}. Bands are ± one standard error; the legend counts windows."
    return page.figure_block(figure, caption)
