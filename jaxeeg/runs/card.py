"""What travels with a model's weights, so that they are enough to use it."""

from collections.abc import Iterable
from typing import Any, Literal, Self

import pydantic

from jaxeeg.data.imputation import Factors
from jaxeeg.data.profile import Profile
from jaxeeg.data.settings import Labelling, Preprocessing
from jaxeeg.data.store.records import Montage, Record
from jaxeeg.data.store.shards import positions_from_json, positions_to_json
from jaxeeg.evaluation.leaks import Seen, seen_in
from jaxeeg.models.classical import PIPELINES, Pipeline
from jaxeeg.models.contract import InputSpec, Network
from jaxeeg.models.definition import ModelDef, network_def
from jaxeeg.plugins import NETWORKS, TARGETS
from jaxeeg.settings import Settings
from jaxeeg.targets.contract import Target


class Published(Settings):
    """The published weights that a model is, or descends from."""

    title: str
    licence: str
    pretraining: str  # their data, in words
    corpora: tuple[str, ...]  # those among it that jaxeeg recognises


class ModelCard(Settings):
    model: str  # a name in the registry, or a classical pipeline
    network: dict[str, Any]  # its settings
    preprocessing: Preprocessing
    pretrained_on: Seen = Seen()
    published: Published | None = None
    # The rest is known only once the model has been fitted to labels.
    trained_on: Seen = Seen()
    tuned_on: Seen = Seen()  # the part of `pretrained_on` whose labels an earlier fine-tuning used
    task: str | None = None
    target: str = "class"
    target_state: dict[str, Any] = {}  # its fields, other than the classes and heads
    labels: Labelling = Labelling()
    classes: tuple[str, ...] = ()
    heads: tuple[int, ...] = ()  # how many of the classes, in order, belong to each head
    channels: tuple[str, ...] = ()
    positions: tuple[tuple[float, ...] | None, ...] = ()
    mixed_montages: bool = False  # whether the training recordings had other channels than these
    per_subject: bool = False  # whether it is one person's own model
    align: bool = False  # whether each person's mean is taken out of their descriptors
    probe: bool = False  # whether the weights under `probe/` classify its features, in place of its head
    samples: int = 0  # in a window
    start: float | None = None  # of a window, in seconds after its event, where that is known
    amplitude: float = 1.0  # microvolts; what a model with global scaling divides by
    profile: Profile | None = None  # of the training signal, to hold new data against
    dead_channels: tuple[str, ...] = ()  # it learnt nothing of them, so they are withheld from it
    factors: Factors = ()  # for estimating a channel that is dead in new data, where the network needs all
    case: Literal["additive", "gate"] | None = None
    case_width: int = 0
    speller: dict[str, Any] | None = None  # how its classes spell characters

    @pydantic.field_validator("speller", mode="before")
    @classmethod
    def _as_plain_data(cls, scheme: Any) -> Any:
        return scheme.model_dump(mode="json") if isinstance(scheme, Settings) else scheme

    @property
    def is_tuned(self) -> bool:
        """Whether it was fitted to labels, and is not just an encoder."""
        return bool(self.classes) or self.target != "class"

    @property
    def labelled(self) -> Seen:
        """All whose labels shaped the weights."""
        return self.trained_on | self.tuned_on

    @property
    def montage(self) -> Montage:
        return Montage(self.channels, positions_from_json(self.positions))

    def pretrained_among(self, records: Iterable[Record]) -> Seen:
        """`pretrained_on`, and those of these recordings whose whole corpus the published weights have seen."""
        if self.published is None:
            return self.pretrained_on
        return self.pretrained_on | seen_in(own for own in records if own.entry.layout in self.published.corpora)

    def on(self, montage: Montage) -> Self:
        """The card with these channels."""
        return self.replace(channels=montage.channels, positions=positions_to_json(montage.positions))


def target_of(card: ModelCard) -> Target:
    classes = {"classes": card.classes, "heads": card.heads or (len(card.classes),)} if card.classes else {}
    return TARGETS[card.target](**card.target_state, **classes)


def pipeline_of(card: ModelCard) -> Pipeline:
    return (kind := PIPELINES[card.model])(kind.Settings(**card.network), card.preprocessing.sfreq)


def spec_of(card: ModelCard) -> InputSpec:
    return InputSpec(
        channels=len(card.channels) or 1,
        samples=card.samples,
        sfreq=card.preprocessing.sfreq,
        outputs=target_of(card).outputs if card.is_tuned else 1,
        has_labels=card.is_tuned,
        case=card.case,
        case_width=card.case_width,
    )


def model_def_of(card: ModelCard) -> ModelDef:
    return network_def(network := NETWORKS[card.model], network.Settings(**card.network), spec_of(card))


def network_of(card: ModelCard) -> Network:
    """With shapes in place of its weights."""
    return (model_def := model_def_of(card)).module(model_def.shapes)


def caches_features(card: ModelCard) -> bool:
    return card.model not in PIPELINES and bool(network_of(card).caches_features)
