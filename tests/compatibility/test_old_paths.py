"""Pickles and scripts of release 0.1.0 name modules that have moved."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone

from jaxeeg import compat

PICKLED = Path(__file__).with_name("pickled-0.1.0")  # fitted to the noise below by that release; never rewritten
TRIALS = np.random.default_rng(0).normal(0, 20, (12, 4, 400)).astype(np.float32)
LABELS = np.array(["left_hand", "right_hand"] * 6)
USES = {
    "eegnet": lambda fitted: fitted.predict_proba(TRIALS),
    "spectrum": lambda fitted: fitted.predict_proba(TRIALS),
    "embedder": lambda fitted: fitted.transform(TRIALS)[:, :8],
    "mices": lambda fitted: fitted.score_samples(TRIALS, LABELS),
    "model": lambda model: model.predict(TRIALS, sfreq=200, channels=["C3", "C4", "Cz", "Pz"]).filter(like="p_"),
}
# What its examples, its page generator and its study scripts imported.
IMPORTS = """
from jaxeeg.cli import app, options, terminal
from jaxeeg.cli.terminal import table
from jaxeeg.data.simulate import CAPS, STATES, Head, simulate_corpus
from jaxeeg.errors import InputError, RunError
from jaxeeg.models.mices import MOTOR_STRIP
from jaxeeg.report.page import COLOURS, GREY, MISSING, add_legend, figure_block, new_figure
from jaxeeg.report.selection import SCORE_HEADER, score_rows
from jaxeeg.report.study import difference_text, markdown_table, paired_table
from jaxeeg.settings import Settings
from jaxeeg.stages import recipes
from jaxeeg.stages.finetune.config import FinetuneConfig
from jaxeeg.stages.member import MODELS, settings_class
from jaxeeg.stages.model import Model
from jaxeeg.stages.pretrain.config import PretrainConfig
from jaxeeg.stages.results import confusion_by_person
from jaxeeg.stages.select.run import select
from jaxeeg.stages.study.config import StudyConfig
from jaxeeg.stages.study.run import Study
from jaxeeg.stages.study.scores import Scores
from jaxeeg.training import metrics
from jaxeeg.data.speller.scheme import Scheme
from jaxeeg.data.speller.codebook import Codebook
recipes.parse_assignments, metrics.paired
"""


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", USES)
def test_what_was_pickled_gives_the_same_answers(name):
    fitted, expected = joblib.load(PICKLED / f"{name}.joblib"), json.loads((PICKLED / "expected.json").read_bytes())
    np.testing.assert_allclose(USES[name](fitted), expected[name], rtol=1e-3, atol=1e-3)
    if name != "model":
        assert clone(fitted).get_params().keys() == fitted.get_params().keys()


def test_old_imports_work_in_a_new_process():
    subprocess.run([sys.executable, "-c", IMPORTS], check=True, timeout=300)


def test_every_old_path_leads_somewhere_and_nothing_else_is_made_up():
    for homes in compat.MOVED.values():
        assert all(map(importlib.import_module, (f"jaxeeg.{home}" for home in homes.split())))
    for missing in ("jaxeeg.stages.nothing", "jaxeeg.stage"):
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module(missing)
    assert not hasattr(importlib.import_module("jaxeeg.stages.card"), "nothing")
