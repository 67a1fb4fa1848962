"""The settings that every job which trains has in common."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from jaxeeg.errors import InputError
from jaxeeg.settings import Settings


class OptimizerSettings(Settings):
    """AdamW. Norms, biases and tokens are not decayed."""

    learning_rate: PositiveFloat = 1e-3
    """The peak learning rate. It is never rescaled by the batch size."""
    weight_decay: float = Field(default=0.05, ge=0)
    """Decoupled weight decay."""
    schedule: Literal["cosine", "constant"] = "cosine"
    """After the warm-up, the learning rate falls to zero (`cosine`) or stays at its peak (`constant`)."""
    warmup: float = Field(default=0.05, ge=0, le=1)
    """Share of the steps over which the learning rate rises to its peak."""
    clip_norm: PositiveFloat | None = 1.0
    """Limit on the gradient's global norm."""
    beta1: float = Field(default=0.9, ge=0, lt=1)
    """Decay of Adam's mean."""
    beta2: float = Field(default=0.999, ge=0, lt=1)
    """Decay of Adam's variance."""
    accumulation: PositiveInt = 1
    """Micro-batches that each batch is split into. Contrastive negatives and batch norm span one micro-batch."""


class CheckpointSettings(Settings):
    """When checkpoints are written, and which are kept. One is always written at the end, and on SIGTERM or Ctrl-C."""

    every: PositiveInt | None = None
    """Steps between checkpoints."""
    minutes: PositiveFloat | None = 5.0
    """Minutes between checkpoints, checked whenever a step is logged."""
    keep: int = Field(default=2, ge=2)
    """Newest checkpoints to keep. The second is what a resume falls back on if the first is damaged."""
    keep_every: PositiveInt | None = None
    """Also write and keep for good the checkpoint at every multiple of this step."""


class RuntimeSettings(Settings):
    """How the work is laid out on the hardware. These may change when a run is resumed."""

    fsdp: PositiveInt = 1
    """Devices over which the weights and the optimiser state are sharded; 1 gives each device a whole copy."""
    reader_threads: PositiveInt = 1
    """Threads per host that copy batches out of the store. Raise it if `input_wait` is high, as on slow disks."""
    tensorboard: bool = False
    """Also write the logs for TensorBoard. Needs the `tensorboard` extra."""
    profile: bool = False
    """Capture a trace of a few steps in the run's `profile` folder."""
    peak_tflops: PositiveFloat | None = None
    """A device's peak speed in TFLOP/s, to log the utilisation of one that jaxeeg does not know."""


class LoopSettings(Settings):
    """What the training loop takes."""

    batch_size: PositiveInt = 64
    """Windows per step, over all devices."""
    precision: Literal["float32", "bfloat16"] = "float32"
    """`float32` or `bfloat16`, for the matrix products. Weights, the optimiser and the losses are always float32."""
    log_every: PositiveInt = 10
    """Steps between lines of `metrics.jsonl`."""
    optimizer: OptimizerSettings = OptimizerSettings()
    checkpoints: CheckpointSettings = CheckpointSettings()
    runtime: RuntimeSettings = RuntimeSettings()

    def check_batch_size(self, devices: int) -> None:
        batch_size, accumulation = self.batch_size, self.optimizer.accumulation
        if batch_size % (unit := devices * accumulation):
            micro = f" in each of {accumulation} micro-batches" if accumulation > 1 else ""
            raise InputError(
                f"A batch of {batch_size} cannot be split evenly over {devices} device(s){micro}. "
                f"Use a multiple of {unit}, such as --batch-size {-(-batch_size // unit) * unit}."
            )
