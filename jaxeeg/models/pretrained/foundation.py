"""Recognises a foundation model by its tensors, and turns them into our weights. Every tensor is accounted for."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pydantic

from jaxeeg.errors import InputError, counted, listed
from jaxeeg.models.contract import InputSpec
from jaxeeg.models.definition import network_def
from jaxeeg.models.pretrained.layouts import LAYOUTS, Layout
from jaxeeg.models.wave.settings import PATCH
from jaxeeg.plugins import NETWORKS
from jaxeeg.progress import log

Tensors = Mapping[str, np.ndarray]

_CONTAINERS = re.compile(r"((model|state_dict|module|_orig_mod)\.)*")  # what trainers put around a state dict
_TRAINING_STATE = ("optimizer", "scaler.", "model_ema.")
_CLASSIFIERS = ("final_layer.", "classifier.")
_BLOCK = re.compile(r"blocks/(\d+)/")
_LEAVES = {"kernel": "weight", "scale": "weight", "bias": "bias"}
_LEAST_KNOWN = 4  # tensors; any transformer has a `norm.weight`
_REMEDY = "Download it again, or give weights that braindecode or the authors' pretraining saved."


class Converted(NamedTuple):
    model: str
    network: dict[str, Any]  # its settings
    weights: dict[str, np.ndarray]  # without a head


def converted(tensors: Tensors, config: Mapping[str, Any], origin: object) -> Converted:
    """`config` is the config.json beside the file `origin`, or empty. It gives only what no tensor shows."""
    model = max(LAYOUTS, key=lambda name: _Source(LAYOUTS[name], tensors, origin).known)
    if (source := _Source(LAYOUTS[model], tensors, origin)).known < _LEAST_KNOWN:
        raise InputError(
            f"{origin} holds none of CBraMod, LaBraM, REVE and BIOT; its tensors are {listed(tensors, 3)}. Give the "
            "weights of one of those, or a run folder or an export."
        )
    network, settings = NETWORKS[model], source.settings(NETWORKS[model].Settings, config)
    spec = InputSpec(channels=1, samples=PATCH, sfreq=network.sfreq, outputs=1, has_labels=False)
    shapes = {name: own.shape for name, own in network_def(network, settings, spec).shapes.items()}
    if source.has("pretext/kernel") or source.has("pretext/bias"):
        shapes |= {"pretext/kernel": (settings.width, PATCH), "pretext/bias": (PATCH,)}
    weights = {name: source.take(name, shape) for name, shape in shapes.items() if not name.startswith("head/")}
    source.check_rest()
    if LAYOUTS[model].depth_key not in config and settings.depth != (usual := network.Settings().depth):
        log.warning(
            "%s has %s, where the published model has %d, and no config.json confirms that none is missing.",
            *(origin, counted(settings.depth, "block"), usual),
        )
    return Converted(model, settings.model_dump(mode="json"), weights)


class _Source:
    """A file's tensors as one layout reads them."""

    def __init__(self, layout: Layout, tensors: Tensors, origin: object) -> None:
        self._layout, self._tensors, self._origin = layout, tensors, origin
        self._names = {self._bare(name): name for name in tensors}
        self._taken: set[str] = set()
        starts = [re.escape(start) for theirs in layout.names.values() for start in theirs.split("|")]
        pattern = re.compile("|".join(start.replace(r"\{\}", r"(\d+)") for start in starts))
        found = [match for name in self._names if (match := pattern.match(name))]
        self.known = len(found)
        self._blocks = {int(match[match.lastindex]) for match in found if match.lastindex}

    def shape(self, ours: str) -> tuple[int, ...]:
        return self._tensors[self._find(ours)].shape

    def has(self, ours: str) -> bool:
        return any(name in self._names for name in self._candidates(ours))

    def settings(self, kind: Any, config: Mapping[str, Any]) -> Any:
        layout = self._layout
        for key, value in {"patch_size": PATCH, **layout.fixed}.items():
            if config.get(key, value) != value:
                raise InputError(
                    f"The config.json of {self._origin} has {key} = {config[key]!r}, and jaxeeg's {layout.title} is "
                    f"the published one, with {value!r}. Give weights of that architecture."
                )
        try:
            # With the config's depth, a whole block that is missing or surplus is named too.
            return kind(depth=config.get(layout.depth_key, len(self._blocks) or 1), **layout.sizes(self.shape, config))
        except (pydantic.ValidationError, IndexError, TypeError, ZeroDivisionError):
            shapes = listed(f"{name!r} {self._tensors[name].shape}" for name in sorted(self._taken))
            raise InputError(
                f"In {self._origin}, the shapes of {shapes}, with any config.json, fit no {layout.title}. {_REMEDY}"
            ) from None

    def take(self, ours: str, shape: tuple[int, ...]) -> np.ndarray:
        """As float32. PyTorch stores kernels transposed, and with further axes of one element."""
        tensor, order = self._tensors[name := self._find(ours)], -1 if ours.endswith("kernel") else 1
        if np.squeeze(tensor).shape != (wanted := tuple(size for size in shape[::order] if size > 1)):
            raise InputError(
                f"In {self._origin}, {name!r} has the shape {tensor.shape}, and a {self._layout.title} of this size "
                f"needs {wanted}. {_REMEDY}"
            )
        if tensor.dtype.kind in "iub":
            raise InputError(f"In {self._origin}, {name!r} is quantised to {tensor.dtype}. Give weights in floats.")
        values = np.array(tensor.T if order < 0 else tensor, np.float32, order="C").reshape(shape)
        if not np.isfinite(values).all():
            raise InputError(f"In {self._origin}, {name!r} has values that are not finite. {_REMEDY}")
        return values

    def check_rest(self) -> None:
        rest = {name: self._bare(name) for name in self._tensors if name not in self._taken}
        expected = (*self._layout.unused, *_CLASSIFIERS, *_TRAINING_STATE)
        if surplus := [repr(name) for name, bare in rest.items() if not bare.startswith(expected)]:
            raise InputError(
                f"{self._origin} has tensors that {self._layout.title} lacks: {listed(surplus)}. {_REMEDY}"
            )
        if any(bare.startswith(_CLASSIFIERS) for bare in rest.values()):
            log.info("%s also holds a classifier, which is not used: its classes are not known.", self._origin)

    def _bare(self, name: str) -> str:
        return _CONTAINERS.sub("", name, count=1).removeprefix(self._layout.wrapper)

    def _find(self, ours: str) -> str:
        candidates = self._candidates(ours)
        if (name := next((self._names[bare] for bare in candidates if bare in self._names), None)) is None:
            missing = " or ".join(map(repr, candidates))
            raise InputError(f"{self._origin} holds a {self._layout.title} without the tensor {missing}. {_REMEDY}")
        self._taken.add(name)
        return name

    def _candidates(self, ours: str) -> list[str]:
        number = found[1] if (found := _BLOCK.match(ours)) else ""
        general, names = _BLOCK.sub("blocks/{}/", ours), self._layout.names
        layer, _, leaf = general.rpartition("/")
        theirs, end = (names[general], "") if general in names else (names.get(layer), _LEAVES[leaf])
        return [start.replace("{}", number) + end for start in theirs.split("|")] if theirs else []
