"""What travels with a model's weights, so that they are enough to use it."""

from typing import Any, Literal, Self

from jaxeeg.data.imputation import Factors
from jaxeeg.data.profile import Profile
from jaxeeg.data.settings import Labelling, Preprocessing
from jaxeeg.data.store.shards import positions_from_json
from jaxeeg.data.store.shards import positions_to_json
from jaxeeg.methods.speller.data.scheme import Scheme
from jaxeeg.data.store.records import Montage
from jaxeeg.settings import Settings


class Seen(Settings):
    """The people, as `corpus/subject`, and the fingerprints of the recordings that shaped a model."""

    people: tuple[str, ...] = ()
    recordings: tuple[str, ...] = ()

    def __or__(self, other: "Seen") -> "Seen":
        people, recordings = sorted({*self.people, *other.people}), sorted({*self.recordings, *other.recordings})
        return Seen(people=tuple(people), recordings=tuple(recordings))


class ModelCard(Settings):
    model: str  # a name in the registry, or a classical pipeline
    network: dict[str, Any]  # its settings
    preprocessing: Preprocessing
    pretrained_on: Seen = Seen()
    # The rest is known only once the model has been fitted to labels.
    trained_on: Seen = Seen()
    tuned_on: Seen = Seen()  # the part of `pretrained_on` whose labels an earlier fine-tuning used
    task: str | None = None
    labels: Labelling = Labelling()
    classes: tuple[str, ...] = ()
    heads: tuple[int, ...] = ()  # how many of the classes, in order, belong to each head
    channels: tuple[str, ...] = ()
    positions: tuple[tuple[float, ...] | None, ...] = ()
    mixed_montages: bool = False  # whether the training recordings had other channels than these
    per_subject: bool = False  # whether it is one person's own model
    align: bool = False  # whether each person's mean is taken out of their descriptors
    samples: int = 0  # in a window
    start: float | None = None  # of a window, in seconds after its event, where that is known
    amplitude: float = 1.0  # microvolts; what a model with global scaling divides by
    profile: Profile | None = None  # of the training signal, to hold new data against
    dead_channels: tuple[str, ...] = ()  # it learnt nothing of them, so they are withheld from it
    factors: Factors = ()  # for estimating a channel that is dead in new data, where the network needs all
    case: Literal["additive", "gate"] | None = None
    case_width: int = 0
    speller: Scheme | None = None  # how its classes spell characters

    @property
    def labelled(self) -> Seen:
        """All whose labels shaped the weights."""
        return self.trained_on | self.tuned_on

    @property
    def montage(self) -> Montage:
        return Montage(self.channels, positions_from_json(self.positions))

    def on(self, montage: Montage) -> Self:
        """The card with these channels."""
        return self.replace(channels=montage.channels, positions=positions_to_json(montage.positions))
