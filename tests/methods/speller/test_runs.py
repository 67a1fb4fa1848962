import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxeeg
from jaxeeg.config import recipes
from jaxeeg.errors import InputError
from jaxeeg.inference.loading import export, load_models
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.io.recording import Event
from jaxeeg.methods.speller.config import spell_config
from jaxeeg.methods.speller.data.codebook import write_codebook
from jaxeeg.methods.speller.decode import decode
from jaxeeg.methods.speller.report import sections
from jaxeeg.methods.speller.train import train
from tests.methods.speller.support import CODEBOOK, SFREQ, TIMING, events_of, signal_of, write_session, write_sessions
from tests.support import MINUTE_TSP, command, write_noise

RECIPES = Path(__file__).parents[3] / "finetune"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("speller")
    write_codebook(folder / "book.csv", CODEBOOK)
    return {
        "data": str(write_sessions(folder / "lab", people=2)),
        "codebook": str(folder / "book.csv"),
        "trials": TIMING,
        "crop_shift": 8,
        "crops_per_trial": 6,
        "seeds": [0],
        "epochs": 20,
        "report": False,
        "preprocessing": {"sfreq": SFREQ, "lowpass": 28},
        "network": {"filters": 4, "kernel": 9, "maps": 8, "pool": 28, "pool_stride": 14, "units": 8},
    }


@pytest.fixture(scope="module")
def run(small, tmp_path_factory):
    return train(out=tmp_path_factory.mktemp("run"), **{**small, "report": True})


def result_of(run):
    return json.loads((run / "result.json").read_text())


def test_each_session_is_tested_by_a_model_of_its_persons_other_sessions(run):
    result = result_of(run)
    assert result["top1"] > 0.9 and result["trials"] == 48 and result["seconds_per_character"] == 8
    assert [(item["person"], item["session"]) for item in result["per_session"]] == [
        (person, session) for person in ("lab/01", "lab/02") for session in "12"
    ]
    fold = json.loads((run / "splits.json").read_text())["folds"][2]
    sides = [[Path(path).name for path in fold[side]] for side in ("train", "validation", "test")]
    assert sides == [["sub-02_ses-2.edf"], [], ["sub-02_ses-1.edf"]]
    with (run / "predictions.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert sum(row["predicted"] == row["label"] for row in rows) / 48 == result["top1_ignoring_eyes"]
    assert "Bits per minute" in (run / "report.html").read_text()


def test_a_run_scores_every_pooling_and_follows_its_windows(run):
    result = result_of(run)
    assert [item["pooling"] for item in result["per_pooling"]] == ["votes", "mean", "geometric", "max"]
    assert result["per_pooling"][0]["top1"] == result["top1"]
    assert result["window_accuracy"] > 0.9 and result["switch_rate"] < 0.1
    # Only held-out windows on the voting grid count, though training crops are four times as dense.
    assert [(item["seconds"], item["windows"]) for item in result["per_window"]] == [(0.5, 48), (1, 48), (1.5, 48)] * 3
    assert [(Path(item["path"]).name, item["trial"]) for item in result["examples"]] == [
        ("sub-01_ses-1.edf", trial) for trial in range(1, 7)
    ]
    page = (run / "report.html").read_text("utf-8")
    assert "Switch rate" in page and "geometric mean" in page


def test_a_result_from_before_the_time_course_still_gives_a_report(run, tmp_path):
    newer = ("pooling", "per_pooling", "window_accuracy", "switch_rate", "per_window", "examples")
    (tmp_path / "result.json").write_text(json.dumps({k: v for k, v in result_of(run).items() if k not in newer}))
    assert any("Repeat this run's command" in section.text for section in sections(tmp_path))


def test_the_chosen_pooling_leads_the_result_and_travels_to_decoding(small, tmp_path, monkeypatch):
    def guesses(model, inputs, rows, **_):
        """A trained model is so sure of these sessions that all poolings agree."""
        return SimpleNamespace(predictions=np.random.default_rng(0).dirichlet([1, 1], (len(rows), 2)).reshape(-1, 4))

    with monkeypatch.context() as patch:
        patch.setattr(TrainedModel, "outputs", guesses)
        run = train(out=tmp_path / "run", **{**small, "trials": {**TIMING, "pooling": "max"}, "split": "session"})
    result = result_of(run)
    scores = {item["pooling"]: [item[key] for key in ("top1", "top3")] for item in result["per_pooling"]}
    assert scores["votes"] != scores["max"] == [result["top1"], result["top3"]]
    path = write_session(tmp_path / "sub-01.edf", "A")
    own, greatest, votes = (
        decode(run, data=path, pooling=pooling)[0].readings[0].candidates for pooling in (None, "max", "votes")
    )
    assert own == greatest != votes
    with pytest.raises(InputError, match=r"pooling.*geometric"):
        decode(run, data=path, pooling="median")


def test_a_run_resumes_to_the_same_bytes_and_refuses_another_codebook(small, run):
    before = (run / "predictions.csv").read_bytes()
    (run / "predictions.csv").unlink()
    train(run / "config.toml", out=run)
    assert (run / "predictions.csv").read_bytes() == before
    write_codebook(Path(small["codebook"]), CODEBOOK.replace(codes=CODEBOOK.codes[::-1]))
    try:
        with pytest.raises(InputError, match="not those that"):
            train(run / "config.toml", out=run)
    finally:
        write_codebook(Path(small["codebook"]), CODEBOOK)


def test_an_export_reads_unlabelled_trials_and_keeps_the_places_of_damaged_ones(run, tmp_path):
    text = "BA7 7AB"
    signal, events = signal_of(text, seed=9), events_of(text, labelled=False)
    signal[:, 35 * SFREQ : 37 * SFREQ] = 0
    path = write_session(tmp_path / "sub-02_new.edf", text, events=events[:6] + events[7:], signal=signal)
    (decoded,) = decode(export(run, tmp_path / "export"), data=path, top=3)
    assert decoded.text == "B_7 _AB"
    assert [reading.note for reading in decoded.readings[1::3]] == [
        "stage2 is missing",
        "most channels are bad, or there is a gap, in stage2",
    ]
    assert len(decoded.readings[0].candidates) == 3


def test_a_recording_with_no_whole_trial_is_all_placeholders(run, tmp_path):
    path = write_session(tmp_path / "sub-01.edf", "AB", events=[e for e in events_of("AB") if e.name != "stage3"])
    assert decode(run, data=path)[0].text == "__"


def test_decoding_needs_to_know_the_person(run, tmp_path):
    path = write_session(tmp_path / "monday.edf", "AB")
    with pytest.raises(InputError, match=r"monday\.edf.*01, 02.*--person"):
        decode(run, data=path)
    with pytest.raises(InputError, match="Unknown person '03'"):
        decode(run, data=path, person="03")
    assert decode(run, data=path, person="sub-01")[0].text == "AB"


def test_decoding_says_which_events_it_found_instead(run, tmp_path):
    path = write_session(tmp_path / "sub-01.edf", "AB", events=[Event(1, 0, "T1")])
    with pytest.raises(InputError, match=r"sub-01\.edf has no speller trial; its events are: T1"):
        decode(run, data=path)


@pytest.mark.parametrize(
    ("place", "event", "message"),
    [
        (4, Event(8, 0, "trial/Z"), "trial 2 at 8 s: the character 'Z' is not in"),
        (4, Event(8, 0, "trial"), "trial 2 at 8 s: nothing names its character"),
        (6, Event(11, 0, "blink"), "trial 2 at 8 s: stage2 is missing"),
        (6, Event(11, 0.5, "stage2"), "trial 2 at 8 s: stage2 lasts 0.5 s"),
        (6, Event(11, 2, "stage2"), "only session of"),
    ],
)
def test_bad_sessions_are_named_before_anything_is_written(small, tmp_path, place, event, message):
    events = events_of("AB7")
    events[place] = event
    path = write_session(tmp_path / "sub-01_ses-1.edf", "AB7", events=events)
    with pytest.raises(InputError, match=rf"sub-01_ses-1\.edf.*{message}"):
        train(out=tmp_path / "run", **{**small, "data": path})
    assert not (tmp_path / "run").exists()


def test_a_skipped_trial_counts_as_wrong_and_validation_stays_out_of_the_test_session(small, tmp_path):
    data = write_sessions(tmp_path / "lab")
    write_session(data / "sub-01_ses-10.edf", "AB7 ", events=events_of("AB7 ")[:-1])
    write_session(data / "sub-01_ses-free.edf", "AB", events=events_of("AB", labelled=False))
    changes = {"data": data, "split": "session", "validation_share": 0.2, "labels": {"skip_damaged": True}}
    run = train(out=tmp_path / "run", **{**small, **changes, "seeds": [0, 1], "epochs": 12})
    result, (fold,) = result_of(run), json.loads((run / "splits.json").read_text())["folds"]
    assert [(item["seed"], item["top1"]) for item in result["per_seed"]] == [(0, 0.75), (1, 0.75)]
    assert result["damaged_trials"] == 1 and any("ses-free" in warning for warning in result["warnings"])
    assert fold["test"] == [str(data / "sub-01_ses-10.edf")]
    assert fold["validation"] and set(fold["validation"]) <= set(fold["train"])


def test_shuffled_labels_give_chance(small, tmp_path):
    data = write_sessions(tmp_path / "lab", text="AB7 " * 15)
    changes = {"data": data, "epochs": 4, "labels": {"shuffle": True}}
    assert result_of(train(out=tmp_path / "run", **{**small, **changes}))["top1"] < 0.4


def test_defaults_follow_the_paper_and_the_model():
    config, _ = spell_config(None, {"data": "sessions", "seed": 5})
    steps = config.preprocessing
    assert (steps.sfreq, steps.highpass, steps.lowpass, steps.reference) == (256, 4, 38, "average")
    assert steps.detrend and steps.standardize and config.seeds == (5, 6, 7)
    assert spell_config(RECIPES / "speller.toml", {"data": "sessions", "model": "tsp"})[0].preprocessing.sfreq == 200
    heads = recipes.read_toml(RECIPES / "speller-heads.toml")
    assert heads["network"].items() <= config.network.items()
    assert heads["preprocessing"].items() <= steps.model_dump().items()
    with pytest.raises(InputError, match="tangent is no network"):
        spell_config(None, {"data": "sessions", "model": "tangent"})


@pytest.mark.slow
def test_a_pretrained_encoder_carries_both_heads_with_its_own_preprocessing(small, tmp_path):
    for person in range(3):
        write_noise(tmp_path / "rest" / f"sub-{person}.edf", seconds=30, seed=person)
    encoder = jaxeeg.pretrain(
        data=tmp_path / "rest", out=tmp_path / "tsp", model="tiny", network=MINUTE_TSP, steps=2, batch_size=4
    )
    own = {key: value for key, value in small.items() if key not in ("network", "preprocessing")}
    changes = {"trials": {"stage_seconds": 2, "window": 400}, "epochs": 1, "split": "final", "per_subject": False}
    run = train(out=tmp_path / "run", pretrained=encoder, **{**own, **changes})
    (model,) = load_models(run)
    assert (model.card.model, model.card.heads) == ("tsp", (2, 2))
    assert model.card.preprocessing == load_models(encoder)[0].card.preprocessing
    assert result_of(run)["top1"] is None
    assert set(decode(run, data=write_session(tmp_path / "new.edf", "AB7"))[0].text) <= set("AB7 ")


@pytest.mark.slow
def test_the_study_compares_the_paradigms_and_skips_finished_runs(small, tmp_path):
    for session, text in enumerate(("AB7 " * 3, " 7BA" * 3)):
        events = [e._replace(name="imagine", duration=6) if e.name == "stage1" else e for e in events_of(text)]
        kept = [event for event in events if not event.name.startswith("stage")]
        write_session(tmp_path / "direct" / f"sub-01_ses-{session}.edf", text, seed=session, events=kept)
    (tmp_path / "recipe.toml").write_text(recipes.to_toml(spell_config(None, {**small, "split": "session"})[0]))
    line = ["study", RECIPES / "speller-study.toml", "--rows", "tsld", "--out", "study"]
    line += ["--set=finetune.recipe=recipe.toml", f"--set=datasets.tasks.data={small['data']}"]
    first, second = (command(*line, "--set=datasets.direct.data=direct", cwd=tmp_path) for _ in range(2))
    assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
    assert (
        first.stdout == second.stdout and "Run 2 of 2" in first.stderr and "2 of 2 runs are finished" in second.stderr
    )
    runs = tmp_path / "study" / "rows" / "tsld"
    assert load_models(runs / "direct")[0].card.classes == CODEBOOK.characters
    with (tmp_path / "study" / "table.csv").open() as file:
        overall = {row["dataset"]: float(row["mean"]) for row in csv.DictReader(file) if row["measure"] == "top1"}
    assert overall == {name: result_of(runs / name)["top1"] for name in ("tasks", "direct")}
    with (tmp_path / "study" / "people.csv").open() as file:
        sessions = [float(row["top1"]) for row in csv.DictReader(file) if row["dataset"] == "tasks" and row["session"]]
    assert sessions == [item["top1"] for item in result_of(runs / "tasks")["per_session"]]


@pytest.mark.slow
def test_the_commands_learn_a_simulated_person_and_read_a_new_word(tmp_path):
    def spell(*arguments):
        done = command("spell", *arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout

    spell("simulate", "--out", "sessions")
    spell("train", "--data", "sessions", "--out", "run", "--split", "session", "--seeds", "0")
    assert result_of(tmp_path / "run")["top1"] >= 0.3
    spell("simulate", "--out", "new", "--text", "SPELLING42")
    (decoded,) = json.loads(spell("decode", "run", "new", "--json"))
    assert sum(read == meant for read, meant in zip(decoded["text"], "SPELLING42", strict=True)) >= 3
