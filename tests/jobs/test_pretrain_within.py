"""The temporal loss within a recording, for predictors whose knowledge is planted."""

import dataclasses
import math
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeeg.data.pretraining.mixture import Mixture
from jaxeeg.data.simulate import write_edf
from jaxeeg.jobs.pretrain.config import pretrain_config
from jaxeeg.jobs.pretrain.run import pretraining_step
from jaxeeg.jobs.pretrain.task import PretrainingTask
from jaxeeg.models.tsp.settings import FRAMES
from jaxeeg.objectives.tsp import Forward, TSPObjective
from jaxeeg.training.step import TrainState
from tests.support import CHANNELS, MINUTE_TSP, noise, store_of, write_noise

SECONDS = 64  # no recording here is longer
RECORDING, TIME, LIKING, MASK = np.eye(4)


class Planted(TSPObjective):
    """Reads each window's recording and start from its first sample. Its only weights say what it knows."""

    def forward(self, model, batch, mask, mode):
        recording, start = batch.rows["signal"][:, 0, :2].astype(int).T
        # Time is known only so well that any window which overlaps would tie with the right one.
        near = abs(jnp.arange(SECONDS) - start[:, None]) < 10
        who, first_channel = jax.nn.one_hot(recording, 16), jax.nn.one_hot(mask.order[:, 0], 4)
        facts = [who, jax.nn.one_hot(start, SECONDS), start[:, None] / 100, first_channel]
        guesses = [30 * who, 30 * near, jnp.ones((len(start), 1)), 30 * first_channel]
        predicted = jnp.concatenate([known * guess for known, guess in zip(model.knows, guesses, strict=True)], 1)
        frames = FRAMES if self.settings.needs_frames else 1
        pair = tuple(jnp.repeat(part[:, None], frames, 1) for part in (predicted, jnp.concatenate(facts, 1)))
        return Forward(predicted, predicted, None, pair)


@dataclasses.dataclass(frozen=True)
class PlantedDef:
    parameter_count = 0

    def module(self, weights):
        return types.SimpleNamespace(**weights)


@pytest.fixture(autouse=True)
def windows_name_themselves(monkeypatch):
    read = Mixture.batch

    def marked(self, step, rows):
        batch, windows = read(self, step, rows), self.draw(step).windows[rows]
        batch.rows["signal"][:, 0, :2] = [(int(Path(record.entry.path).stem), start) for record, start in windows]
        return batch

    monkeypatch.setattr(Mixture, "batch", marked)


def line_of(folder, knows, **objective):
    settings = {"data": folder, "model": "tiny", "batch_size": 8, "network": MINUTE_TSP, "validation.share": 0.5}
    config = pretrain_config(None, {**settings, "objective": {"spatial_weight": 0, **objective}})
    planted = {"model_def": PlantedDef(), "objective": Planted(config.objective)}
    train_step = dataclasses.replace(pretraining_step(config), **planted)
    task = PretrainingTask(config, store_of(folder).records, train_step)
    task.memory["untrained"] = {folder.name: {}}  # the planted model has no first weights
    (line,) = task.validate(1, TrainState({"knows": np.float32(knows)}, {}, 0, 0, 0))
    return line


def corpus(folder, *lengths):
    for person in range(2):
        for number, seconds in enumerate(lengths):
            write_noise(folder / "eeg" / f"sub-{person}" / f"{number}.edf", seconds, seed=[person, number])
    return folder / "eeg"


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Recordings with room for one window, for several that all overlap, and for two, three and six that do not."""
    return corpus(tmp_path_factory.mktemp("mixed"), 10, 19, 20, 35, 60)


def test_knowing_only_the_recording_beats_chance_among_all_windows_but_not_within_a_recording(mixed):
    line = line_of(mixed, RECORDING)
    assert line["loss_temporal"] < line["baseline_temporal"] - 0.5
    assert line["loss_temporal_within"] == pytest.approx(line["baseline_temporal_within"], abs=1e-5)
    assert math.log(2) < line["baseline_temporal_within"] < math.log(6)


def test_knowing_the_time_leaves_no_loss_because_no_negative_shares_a_second_with_the_window(mixed):
    assert line_of(mixed, TIME)["loss_temporal_within"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("knows", [LIKING, -LIKING, MASK], ids=["late windows", "early windows", "the mask"])
def test_neither_a_liking_for_some_windows_nor_the_mask_earns_anything(mixed, knows):
    line = line_of(mixed, RECORDING + knows)
    assert line["loss_temporal_within"] > line["baseline_temporal_within"] - 1e-5


def test_recordings_with_two_windows_have_the_chance_of_a_coin_however_many_have_one(tmp_path):
    line = line_of(corpus(tmp_path, 10, 19, 20, 29), RECORDING)
    assert [line["loss_temporal_within"], line["baseline_temporal_within"]] == pytest.approx([math.log(2)] * 2, 1e-5)


def test_windows_on_either_side_of_a_bad_stretch_are_negatives_of_each_other(tmp_path):
    for person in range(2):
        signal = noise(len(CHANNELS), 200 * 40, person)
        signal[:, 200 * 12 : 200 * 28] = 0
        write_edf(tmp_path / "eeg" / f"sub-{person}" / "0.edf", signal, CHANNELS, 200, [])
    line = line_of(tmp_path / "eeg", TIME)
    assert [line["loss_temporal_within"], line["baseline_temporal_within"]] == pytest.approx([0, math.log(2)], abs=1e-5)


def test_without_two_windows_in_any_recording_there_is_no_figure(tmp_path):
    line = line_of(corpus(tmp_path, 10, 19), RECORDING)
    assert line["loss_temporal"] > 0
    assert line["loss_temporal_within"] is line["baseline_temporal_within"] is None


@pytest.mark.parametrize(("negatives", "candidates"), [("time", FRAMES), ("both", FRAMES + 1)])
def test_a_windows_own_frames_stay_among_its_negatives(tmp_path, negatives, candidates):
    line = line_of(corpus(tmp_path, 20, 29), RECORDING, negatives=negatives)
    expected = [math.log(candidates)] * 2
    assert [line["loss_temporal_within"], line["baseline_temporal_within"]] == pytest.approx(expected, 1e-5)
