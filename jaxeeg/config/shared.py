"""The settings that stages share."""

from typing import Literal

from pydantic import Field, PositiveInt

from jaxeeg.data.settings import Preprocessing
from jaxeeg.io.options import ReadOptions
from jaxeeg.settings import Settings
from jaxeeg.training.settings import CheckpointSettings, OptimizerSettings, RuntimeSettings

# What a resumed run may change. The data may move, because it is compared by content.
FREE_KEYS: tuple[str, ...] = ("data", "pretrained", "strict", "log_every", "checkpoints", "runtime")
FREE_KEYS += ("network.rematerialize", "network.scan_layers")  # fewer or smaller devices may need them


class ReadingConfig(Settings):
    strict: bool = False
    """Stop at an unreadable file, instead of reporting and skipping it."""
    read: ReadOptions = ReadOptions()


class StoreConfig(ReadingConfig):
    """How sources become a store."""

    preprocessing: Preprocessing = Preprocessing()


class StageConfig(StoreConfig):
    data: tuple[str, ...] = Field(min_length=1)
    """Files, folders, manifests or stores."""
    seed: int = Field(default=0, ge=0, lt=2**31)
    """Seed of everything random."""


class LoopSettings(Settings):
    """What the training loop takes."""

    batch_size: PositiveInt = 64
    """Windows per step, over all devices."""
    precision: Literal["float32", "bfloat16"] = "float32"
    """Type of the matrix products. Weights, the optimiser and the losses are always float32."""
    log_every: PositiveInt = 10
    """Steps between lines of `metrics.jsonl`."""
    optimizer: OptimizerSettings = OptimizerSettings()
    checkpoints: CheckpointSettings = CheckpointSettings()
    runtime: RuntimeSettings = RuntimeSettings()
