"""Fitting the ridge on tangent features that every regression is shown beside."""

import numpy as np

from jaxeeg.data.examples import Examples
from jaxeeg.data.windows import chunks
from jaxeeg.evaluation.leaks import Seen
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.io.corpora import tasks_of
from jaxeeg.io.corpora.task import Bands
from jaxeeg.jobs.finetune.fitting import regression_weights
from jaxeeg.jobs.finetune.task import FoldData
from jaxeeg.models.classical import TangentSettings
from jaxeeg.runs.card import ModelCard, pipeline_of

_MOST_VALUES = 60_000_000  # of features, over the windows that it is fitted to


def bands_of(task: str | None, examples: Examples) -> Bands | None:
    """Those that `--model tangent` would take for a known corpus's task."""
    tasks = (own for layout in {record.entry.layout for record in examples.records} for own in tasks_of(layout))
    return next((own.bands for own in tasks if own.name == task), None)


def ridge_beside(model: TrainedModel, data: FoldData, bands: Bands | None) -> TrainedModel:
    """Fitted to all the windows outside the model's test set, or to a sample of them where channels are many."""
    if (own := model.card).model == "tangent":
        return model
    top = own.preprocessing.sfreq / 2
    fitting = tuple(band for band in bands or TangentSettings().bands if band[1] < top) or ((top / 8, top / 2),)
    network = TangentSettings(bands=fitting).model_dump(mode="json")
    neutral = {"pretrained_on": Seen(), "tuned_on": Seen(), "published": None, "factors": ()}
    card: ModelCard = own.replace(model="tangent", network=network, probe=False, align=False, case=None, **neutral)
    features = len(fitting) * len(card.channels) * (len(card.channels) + 1) // 2
    rows = np.union1d(data.train, data.validation)
    rows = np.sort(np.random.default_rng(0).permutation(rows)[: max(_MOST_VALUES // features, 100)])
    scaled, pipeline = data.inputs.without(card.dead_channels).scaled, pipeline_of(card)
    described = np.concatenate([pipeline.describe(scaled.microvolts(part)) for part in chunks(scaled.windows, rows)])
    return TrainedModel(card, regression_weights(card, described, data, rows)[0])
