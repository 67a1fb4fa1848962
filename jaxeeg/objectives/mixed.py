"""Several objectives at once, named as in `masked+tsp`. Each has a table of its own, with its weight."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from flax import nnx

from jaxeeg.batch import Batch
from jaxeeg.config.given import Unused
from jaxeeg.errors import InputError
from jaxeeg.models.contract import InputSpec, Mode
from jaxeeg.models.definition import ModelDef
from jaxeeg.objectives.contract import EXAMPLE, Metrics, Objective, is_built_in
from jaxeeg.settings import Settings


class Mixed(Objective):
    """The losses of unlabelled windows are averaged by weight. Labelled windows have their own lengths, so they come
    in steps of their own, as often as their weight says."""

    classes: ClassVar[dict[str, type[Objective]]]  # by the name of their table

    @property
    def parts(self) -> dict[str, Objective]:
        return {name: cls(getattr(self.settings, name)) for name, cls in self.classes.items()}

    @property
    def label_share(self) -> float:  # type: ignore[override]
        parts = self.parts.values()
        return sum(part.settings.weight * part.label_share for part in parts) / sum(p.settings.weight for p in parts)

    @property
    def labelling(self) -> Any:
        return next((part.labelling for part in self.parts.values() if part.label_share), None)

    def pretext_for(self, model: nnx.Module, spec: InputSpec, patches: int, width: int, rngs: nnx.Rngs) -> nnx.Module:
        return nnx.Dict(
            {name: part.pretext_for(model, spec, patches, width, rngs) for name, part in self.parts.items()}
        )

    def __call__(self, model: Any, batch: Batch, mode: Mode) -> tuple[jax.Array, Metrics]:
        parts, total = self._parts_for(batch), jnp.zeros(())
        metrics: Metrics = {}
        for name, part in parts.items():
            with _own_pretext(model, name):
                loss, own = part(model, batch, mode)
            total += part.settings.weight * loss
            metrics |= own if is_built_in(part) else _renamed(name, {"loss_total": loss, **own})
        return total / sum(part.settings.weight for part in parts.values()), metrics

    def validation_metrics(self, model: Any, batch: Batch, mode: Mode) -> Metrics:
        metrics: Metrics = {}
        for name, part in self._parts_for(batch).items():
            with _own_pretext(model, name):
                own = part.validation_metrics(model, batch, mode)
            metrics |= {key if key.startswith(EXAMPLE) else f"{name}/{key}": value for key, value in own.items()}
        return metrics

    def validation_line(self, means: Callable[[bool], dict[str, Any] | None], rows: int) -> dict[str, Any]:
        means = functools.cache(means)
        line: dict[str, Any] = {}

        def means_of(name: str, grouped: bool) -> dict[str, Any] | None:
            found = (means(grouped) or {}).items()
            return {key.removeprefix(f"{name}/"): value for key, value in found if key.startswith(f"{name}/")} or None

        for name, part in self.parts.items():
            if means_of(name, False):
                own = part.validation_line(functools.partial(means_of, name), rows)
                line |= own if is_built_in(part) else _renamed(name, own)
        return line

    def starting_weights(self, model_def: ModelDef) -> dict[str, np.ndarray]:
        return {name: value for p in self.parts.values() for name, value in p.starting_weights(model_def).items()}

    def check_recipe(self, config: Any) -> Iterator[Unused]:
        for name, part in self.parts.items():
            for keys, reason in part.check_recipe(config):
                if not (keys == ("masking",) and self.uses_masking):
                    yield Unused(tuple(key.replace("objective.", f"objective.{name}.") for key in keys), reason)
        if config.network_name == "tsp":
            yield Unused(("network.decoder_layers",), "among other objectives, tsp has a decoder of the default size")

    def _parts_for(self, batch: Batch) -> dict[str, Objective]:
        return {name: part for name, part in self.parts.items() if bool(part.label_share) == ("labels" in batch.rows)}


@functools.lru_cache(8)
def mixed(names: tuple[str, ...], classes: tuple[type[Objective], ...]) -> type[Mixed]:
    """A user's class has the table of its own name, in lower case."""
    tables = dict(zip((name.replace(":", ".").rpartition(".")[2].lower() for name in names), classes, strict=True))
    if len(tables) < len(names):
        raise InputError(f"The objective {'+'.join(names)} has two parts of one name. Name each once, with a weight.")
    fields: dict[str, Any] = {}
    for name, cls in tables.items():
        weighted = pydantic.create_model(
            cls.Settings.__name__, __base__=cls.Settings, weight=(pydantic.PositiveFloat, 1)
        )
        fields[name] = weighted, weighted()
    attributes = {
        "classes": tables,
        "Settings": pydantic.create_model("MixedSettings", __base__=Settings, **fields),
        "sfreq": next((cls.sfreq for cls in classes if cls.sfreq), None),
        "uses_masking": any(cls.uses_masking for cls in classes),
    }
    return type("+".join(names), (Mixed,), attributes)


@contextlib.contextmanager
def _own_pretext(model: Any, name: str) -> Iterator[None]:
    every = model.pretext
    model.pretext = every[name]
    try:
        yield
    finally:
        model.pretext = every


def _renamed(name: str, metrics: dict[str, Any]) -> dict[str, Any]:
    """For a user's objective. The built-in ones' metrics have different names already."""
    fixed = {"loss_total": f"loss_{name}", "spread": "spread"}
    return {fixed.get(key, f"{key}_{name}"): value for key, value in metrics.items()}
