"""Published weights, from a file, a folder or the Hub, as a model with its card."""

import functools
import json
import os
import re
from pathlib import Path
from typing import Any

from jaxeeg.data.settings import HALF_SECONDS, Preprocessing
from jaxeeg.errors import InputError, listed
from jaxeeg.inference.trained import TrainedModel
from jaxeeg.models.pretrained.biot import is_biot
from jaxeeg.models.pretrained.foundation import converted
from jaxeeg.models.pretrained.layouts import LAYOUTS
from jaxeeg.models.pretrained.torch_file import holds_tensors, read_tensors
from jaxeeg.plugins import NETWORKS
from jaxeeg.progress import log
from jaxeeg.runs.card import ModelCard, Published
from jaxeeg.runs.exports import EXPORT_CONFIG, EXPORT_WEIGHTS, README, is_export
from jaxeeg.runs.folder import MARKER
from jaxeeg.system import files, hub

# Of several files in a folder, the first of these is taken.
_USUAL_FILES = (EXPORT_WEIGHTS, "pytorch_model.bin", "pretrained_weights.pth", "labram-base.pth")
_STATED_LICENCE = re.compile(r"^license(?:_name)?: *[\"']?(?!other\b)(\w[\w.+ -]*)", re.MULTILINE)


def model_path(location: str | os.PathLike[str]) -> Path:
    """Where a model lies, after fetching it if it is on the Hub."""
    text = os.fspath(location)
    if text.startswith(hub.SCHEME):
        return hub.download(text)
    if "://" in text or not (path := Path(text).expanduser()).is_file():
        return files.run_path(text)
    return path.parent.resolve() / path.name  # in the Hub's cache a file is a link, and its config lies beside that


def weights_file(path: Path) -> Path | None:
    """The published weights that are, or are in, `path`. None for what jaxeeg wrote."""
    if not isinstance(path, Path) or not path.exists():  # a bucket holds only runs and exports
        return None
    if path.is_file():
        if path.name in (EXPORT_CONFIG, EXPORT_WEIGHTS):
            return weights_file(path.parent)
        return path if path.suffix in hub.WEIGHT_SUFFIXES or holds_tensors(path) else None
    if is_export(path) or (path / MARKER).exists():
        return None
    found = sorted(own for own in path.iterdir() if own.suffix in hub.WEIGHT_SUFFIXES and own.is_file())
    found = [path / name for name in _USUAL_FILES if path / name in found][:1] or found
    if len(found) > 1:
        raise InputError(
            f"{path} holds several files of weights: {listed(own.name for own in found)}. Give the path of one."
        )
    return found[0] if found else None


def biot_file(location: str | None) -> Path | None:
    """The file, if these are BIOT's weights. They fit only once the channels are known, and so have no card."""
    file = weights_file(model_path(location)) if location else None
    return file if file and _read(file, _stamp(file)) is None else None


def load_published(file: Path, whole: bool) -> TrainedModel:
    """`whole` keeps what only pretraining needs."""
    if (model := _read(file, _stamp(file))) is None:
        raise InputError(f"{file} holds BIOT's weights, which need a task's channels. Give it to `finetune --from`.")
    kept = {name: value for name, value in model.weights.items() if whole or not name.startswith("pretext/")}
    return TrainedModel(model.card, kept)


def _stamp(file: Path) -> tuple[tuple[int, int], ...]:
    beside = (file, file.with_name(EXPORT_CONFIG), file.with_name(README))
    return tuple((own.stat().st_mtime_ns, own.stat().st_size) for own in beside if own.exists())


@functools.lru_cache(3)  # a job opens its model several times, and a study compares the three
def _read(file: Path, stamp: object) -> TrainedModel | None:
    if is_biot(tensors := read_tensors(file)):
        return None
    model, network, weights = converted(tensors, _config(file.with_name(EXPORT_CONFIG)), file)
    layout, cls = LAYOUTS[model], NETWORKS[model]
    licence = _stated_licence(file.with_name(README)) or layout.licence
    published = Published(title=layout.title, licence=licence, pretraining=layout.pretraining, corpora=layout.corpora)
    log.info("%s holds %s, which was pretrained on %s. Licence: %s.", file, layout.title, layout.pretraining, licence)
    card = ModelCard(
        model=model,
        network=network,
        preprocessing=Preprocessing(sfreq=cls.sfreq, **cls.preprocessing),
        samples=round(min(HALF_SECONDS, network.get("patches", HALF_SECONDS)) * cls.sfreq),
        published=published,
    )
    return TrainedModel(card, weights)


def _config(path: Path) -> dict[str, Any]:
    try:
        config = json.loads(path.read_bytes()) if path.exists() else {}
        if not isinstance(config, dict):
            raise ValueError("it holds no table")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Download it again.") from None
    return config


def _stated_licence(readme: Path) -> str | None:
    """That in the front matter of a model card."""
    parts = readme.read_text("utf-8-sig", errors="replace").split("---", 2) if readme.is_file() else []
    found = _STATED_LICENCE.search(parts[1]) if len(parts) == 3 and not parts[0].strip() else None
    return found[1].strip() if found else None
