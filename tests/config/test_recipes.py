import codecs
from pathlib import Path

import pytest

from jaxeeg.config import recipes
from jaxeeg.errors import InputError
from jaxeeg.jobs.pretrain.config import pretrain_config

DATA = {"data": "/somewhere"}


def test_flags_override_the_recipe_which_overrides_the_preset(tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('model = "paper"\ndata = ["eeg"]\nbatch_size = 8\nseed = 1\n[network]\nheads = 4\n')
    config = pretrain_config(recipe, {"seed": 2, "steps": None, "network.encoder_layers": 3})
    assert (config.seed, config.batch_size, config.epochs, config.data) == (2, 8, 70, (str(tmp_path / "eeg"),))
    assert (config.network.encoder_layers, config.network.heads, config.network.width) == (3, 4, 512)


@pytest.mark.parametrize("preset", ["tiny", "small", "paper"])
def test_a_runs_config_works_as_a_recipe(tmp_path, preset):
    config = pretrain_config(
        None, {**DATA, "model": preset, "optimizer.clip_norm": "none", "mixture.weights": {"a b": 2}}
    )
    (tmp_path / "config.toml").write_text(recipes.to_toml(config))
    assert pretrain_config(tmp_path / "config.toml", {}) == config


@pytest.mark.parametrize(
    ("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le"), (b"", "cp1252")]
)
def test_a_recipe_as_windows_saves_it(tmp_path, mark, encoding):
    (tmp_path / "r.toml").write_bytes(mark + "seed = 7\r\ndata = ['données']\r\n".encode(encoding))
    config = pretrain_config(tmp_path / "r.toml", {})
    assert (config.seed, Path(config.data[0]).name) == (7, "données")


def test_a_variable_in_a_path_is_needed_only_if_no_flag_replaces_it(tmp_path, monkeypatch):
    (recipe := tmp_path / "r.toml").write_text('data = ["${EEG_HOME}/a"]')
    monkeypatch.delenv("EEG_HOME", raising=False)
    assert pretrain_config(recipe, DATA).data == ("/somewhere",)
    with pytest.raises(InputError, match=r"EEG_HOME.*give data on the command line"):
        pretrain_config(recipe, {})
    monkeypatch.setenv("EEG_HOME", "/big/disk")
    assert pretrain_config(recipe, {}).data == ("/big/disk/a",)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("stepz=3", "Did you mean 'steps'"),
        ("optimizer.learning_rat=1", "Did you mean 'optimizer.learning_rate'"),
        ("learning_rate=1", "optimizer.learning_rate"),
        ("model=smal", "Did you mean 'small'"),
        ("learning_rat=1", "Did you mean 'optimizer.learning_rate'"),
        ("optimizer.notch=50", "Did you mean 'preprocessing.notch'"),
        ("model=TINY", "Did you mean 'tiny'"),
        ("optimizer.schedule=cosin", "Did you mean 'cosine'"),
        ("preprocessing.channels=C3,C4", "should be a list, such as"),
        ("optimizer=3", "set its keys: optimizer.learning_rate"),
        ("steps=0", "steps = 0: it should be greater than 0"),
        ("steps=many", "steps = 'many'"),
        ("optimizer.learning_rate=nan", "finite"),
        ("network.heads=7", "multiple of heads"),
        ("preprocessing.highpass=80", "leaves nothing"),
        ("preprocessing.sfreq=100", "Wave works at 200 Hz"),
        ("objective={spatial_weight=0,temporal_weight=0}", "at least one loss"),
        ("steps", "key=value"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(InputError, match=message):
        pretrain_config(None, {**DATA, **recipes.parse_assignments([assignment])})


def test_broken_toml_names_its_file_and_line(tmp_path):
    (tmp_path / "r.toml").write_text("seed = 1\nmodel = tiny\n")
    with pytest.raises(InputError, match=r"r\.toml .*line 2"):
        pretrain_config(tmp_path / "r.toml", DATA)
