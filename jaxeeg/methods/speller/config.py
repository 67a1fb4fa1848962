"""The settings of `spell train`."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, PositiveInt

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.opening import preprocessing_of_stores
from jaxeeg.data.splits import Split
from jaxeeg.data.unused import in_data
from jaxeeg.errors import InputError
from jaxeeg.inference.published import biot_file
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.jobs.finetune import unused
from jaxeeg.jobs.finetune.config import CrossValidationSettings, drafted, resolve
from jaxeeg.methods.speller.data.codebook import load_codebook
from jaxeeg.methods.speller.data.scheme import Paradigm, Scheme, TrialSettings
from jaxeeg.models.classical import PIPELINES
from jaxeeg.plugins import NETWORKS
from jaxeeg.settings import Settings

PAPER_PREPROCESSING = {
    "sfreq": 256,
    "detrend": True,
    "highpass": 4,
    "lowpass": 38,
    "reference": "average",
    "standardize": True,
}
_SEEDS = 3
# Every network gets the same budget, whatever `finetune` would give it, so that they can be compared.
_BUDGET: recipes.Layer = {"epochs": 8}
# So short a budget needs higher rates than fine-tuning, and suits a narrower TSLD than the registry's.
_RATES = {"tsld": 1e-2, "eegnet": 1e-2, "atcnet": 1e-2, "shallow": 3e-3, "conformer": 1e-3}
_NARROW_TSLD = {"filters": 16, "maps": 16, "units": 32, "dropout": 0.1}


class SpellLabels(Settings):
    shuffle: bool = False
    """Shuffle the characters among each session's trials, as a control: scores should fall to chance."""
    skip_damaged: bool = False
    """Go on past a trial with a missing or short stage. It is not trained on, and it counts as wrong."""


class SpellConfig(CrossValidationSettings):
    model: str = "tsld"
    """The network to train. With `pretrained`, that model's network is used."""
    split: str | None = "session:all"
    """What is held out for testing: `session:all` leaves out each session in turn, `session` only the last, and `final`
    none."""
    per_subject: bool = True
    """Train and test a separate model for each person."""
    validation_share: float = Field(0.0, ge=0, lt=1)
    """Share of the training sessions' trials held out to pick the best epoch. With 0, the last epoch is kept."""
    seeds: tuple[int, ...] = ()
    """Train with each of these seeds, and average the scores. By default, `seed` and the next two."""
    paradigm: Paradigm = "tasks"
    """With `tasks`, a character is spelled as three mental tasks in turn. With `direct`, the character itself is
    imagined, and each is a class."""
    codebook: str | None = None
    """A CSV file that gives each character's three mental tasks, instead of the built-in one."""
    crop_shift: PositiveInt = 50
    """Samples between the starts of the overlapping windows that training draws from."""
    crops_per_trial: PositiveInt = 8
    """An epoch draws this many random windows for each training trial."""
    trials: TrialSettings = TrialSettings()
    labels: SpellLabels = SpellLabels()

    def scheme(self) -> Scheme:
        return Scheme(**dict(self.trials), codebook=load_codebook(self.codebook), paradigm=self.paradigm)


def spell_config(
    recipe: recipes.Recipe, overrides: Mapping[str, Any], given: Given | None = None
) -> tuple[SpellConfig, TrainedModel | None]:
    """The settings, and the model to start from. A starting model or a store brings its own preprocessing."""
    given = given or Given()
    chosen = given.read(recipe, overrides)
    draft = drafted(SpellConfig, chosen, recipe)
    if draft.model in PIPELINES:
        raise InputError(f"{draft.model} is no network, and the speller needs one. Use --model tsld or the like.")
    if Split.parse(draft.split or "").kind == "given":
        raise InputError("The speller takes no given split. Use --split session:all, session or final.")
    model = "biot" if biot_file(draft.pretrained) else draft.model
    base = recipes.merged(
        {"preprocessing": PAPER_PREPROCESSING},
        {"preprocessing": {"sfreq": NETWORKS[model].sfreq}} if NETWORKS[model].sfreq else {},
        preprocessing_of_stores(draft.data),
        {"seeds": [(draft.seed + i) % 2**31 for i in range(_SEEDS)]},
        {} if draft.freeze else _BUDGET,
        {"optimizer": {"learning_rate": _RATES[model]}} if model in _RATES and not draft.pretrained else {},
        {"network": _NARROW_TSLD} if model == "tsld" and not draft.pretrained else {},
    )
    config, start = resolve(SpellConfig, base, chosen, recipe, given)
    given.warn([*in_data(config), *unused.in_cross_validation(config), *unused.in_seeds(config)])
    return config, start
