"""The speller in a study."""

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.opening import distinct_records, open_data
from jaxeeg.jobs.study.cells import Checked, Scorer
from jaxeeg.methods.speller.config import spell_config
from jaxeeg.methods.speller.scores import TOP
from jaxeeg.methods.speller.train import train
from jaxeeg.methods.speller.trials import training_trials
from jaxeeg.runs.folder import data_identity


def _checked_speller(settings: recipes.Layer) -> Checked:
    config, start = spell_config(None, settings, given := Given())
    records, scheme = distinct_records(open_data(config.data, config)), config.scheme()
    trials, characters = training_trials(records, config, scheme)
    marked = [trial.onset for trial in trials], characters.tolist(), scheme.codebook.model_dump()
    sums = sorted((name, float(abs(array).sum(dtype=float))) for name, array in start.weights.items()) if start else []
    return Checked(config, given, data_identity(records, marked, sums))


SPELL = Scorer(train, _checked_speller, (*TOP, "bits_per_minute"))
