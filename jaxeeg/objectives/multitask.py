"""The objective `supervised`: one encoder under a linear head for each labelled task."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from pydantic import Field

from jaxeeg.batch import Batch
from jaxeeg.data.settings import Labelling
from jaxeeg.models.contract import InputSpec, Mode, mean_of_present
from jaxeeg.models.layers.basic import Dense
from jaxeeg.models.layers.random import Initialiser, dropout
from jaxeeg.models.scaling import inputs_of
from jaxeeg.models.tsp.sites import SITES, site_means
from jaxeeg.objectives.contract import Metrics, Objective, spread
from jaxeeg.settings import Settings


class MultitaskSettings(Settings):
    """Which labels are learnt. A corpus that has none is named in a warning, and left out of this objective."""

    tasks: tuple[str, ...] = ()
    """Known corpora's tasks, such as `["adhd", "executed"]`. By default, each corpus's first."""
    labels: Labelling = Labelling()
    most_classes: int = Field(default=64, ge=2)
    """The most classes that all tasks may have together."""
    dropout: float = Field(default=0.5, ge=0, lt=1)
    """Share of the heads' inputs that are dropped."""


class Heads(nnx.Module):
    """All tasks' heads as one layer, so that tasks with windows of one shape share a compiled step."""

    def __init__(self, classes: int, spec: InputSpec, width: int, rngs: nnx.Rngs) -> None:
        self.piece = spec.samples
        self.task_heads = Dense((1 + len(SITES)) * width, classes, Initialiser(rngs.params()))


class Multitask(Objective):
    """Each batch holds one task's windows, and `batch.shared["classes"]`, (most_classes,) bool, marks its head."""

    Settings = MultitaskSettings
    label_share = 1.0

    @property
    def labelling(self) -> MultitaskSettings:
        return self.settings

    def pretext(self, spec: InputSpec, patches: int, width: int, rngs: nnx.Rngs) -> Heads:
        return Heads(self.settings.most_classes, spec, width, rngs)

    def __call__(self, model: Any, batch: Batch, mode: Mode) -> tuple[jax.Array, Metrics]:
        metrics = self.validation_metrics(model, batch, mode)
        return metrics["loss_supervised"], {name: metrics[name] for name in ("loss_supervised", "balanced_accuracy")}

    def validation_metrics(self, model: Any, batch: Batch, mode: Mode) -> Metrics:
        inputs, own = inputs_of(batch, model.pretext.piece), batch.shared["classes"]
        tokens = jnp.where(inputs.present[..., None], model.tokens(inputs, mode).mean(2), 0)
        summary, sites = mean_of_present(tokens, inputs.present), site_means(inputs.positions, inputs.present) @ tokens
        # At full strength the many site features would learn the people by heart first.
        features = jnp.concatenate([summary, 0.25 * sites.reshape(len(sites), -1)], axis=-1)
        logits = jnp.where(own, model.pretext.task_heads(dropout(features, self.settings.dropout, mode), mode), -1e30)
        true = jax.nn.one_hot(batch.rows["labels"], len(own))
        return {
            "loss_supervised": -(jax.nn.log_softmax(logits) * true).sum(1).mean(),
            "baseline_supervised": jnp.log(own.sum()),
            "balanced_accuracy": (logits.argmax(1) == batch.rows["labels"]).mean(),  # classes are drawn equally often
            "spread": spread(summary),
        }
