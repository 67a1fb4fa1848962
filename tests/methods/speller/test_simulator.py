import numpy as np
import pytest
import scipy.signal

import jaxeeg
from jaxeeg.errors import InputError
from jaxeeg.methods.speller.data.simulate import SimulateSettings, simulate_sessions


def simulated(folder, **settings):
    return simulate_sessions(folder, SimulateSettings(**settings))


def test_a_text_follows_the_papers_timeline_and_is_not_labelled(tmp_path):
    recording = jaxeeg.read(*simulated(tmp_path, text="hi"))
    assert (recording.sfreq, len(recording.channels), recording.subject) == (256, 32, "01")
    first = [(6, 33, "trial"), (12, 7, "stage1"), (19, 7, "stage2"), (26, 7, "stage3")]
    assert list(recording.events[:5]) == [*first, (39, 33, "trial")]


def test_direct_imagination_is_one_stage_of_21_seconds(tmp_path):
    assert jaxeeg.read(*simulated(tmp_path, text="A", paradigm="direct")).events[1:] == ((12, 21, "imagine"),)


def test_the_seed_decides_the_bytes_and_noise_the_size(tmp_path):
    changes = ({}, {}, {"seed": 1}, {"noise": 4})
    paths = [simulated(tmp_path / str(i), text="A", **change)[0] for i, change in enumerate(changes)]
    assert paths[0].read_bytes() == paths[1].read_bytes() != paths[2].read_bytes()
    assert np.diff(jaxeeg.read(paths[3]).data).std() > 2 * np.diff(jaxeeg.read(paths[0]).data).std()


def test_tasks_and_eyes_move_different_rhythms(tmp_path):
    """J is the tongue in every stage, and 9 is arithmetic in every stage."""
    recording = jaxeeg.read(*simulated(tmp_path, text="J9" * 8, noise=0.1))
    onsets = [round(event.onset * 256) for event in recording.events if event.name != "trial"]
    signal = recording.data
    frequencies, power = scipy.signal.welch(np.stack([signal[:, at + 256 : at + 1792] for at in onsets]), 256)

    def effects(channel, low, high):
        band = power[:, recording.channels.index(channel), (low <= frequencies) & (frequencies <= high)]
        level = np.log(band.sum(1)).reshape(8, 2, 3).mean(0)  # (character, stage)
        return level[1].mean() - level[0].mean(), level[:, ::2].mean() - level[:, 1].mean()

    (task_on_theta, eyes_on_theta), (task_on_alpha, eyes_on_alpha) = effects("Fz", 5, 7), effects("Oz", 8, 12)
    assert task_on_theta > 0.5 > 0.3 > abs(eyes_on_theta)
    assert eyes_on_alpha > 1.5 > 0.3 > abs(task_on_alpha)


def test_an_unknown_character_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds '!'"):
        simulated(tmp_path, text="HI!")


def test_sessions_of_an_earlier_simulation_do_not_mix_in(tmp_path):
    (tmp_path / "sub-02").mkdir()
    (tmp_path / "sub-02" / "sub-02_ses-1.edf").touch()
    with pytest.raises(InputError, match=r"sub-02_ses-1\.edf"):
        simulated(tmp_path)
