"""The settings of CASE and of `jaxeeg describe`."""

from pathlib import Path
from typing import Literal, Self

import pydantic

from jaxeeg.settings import Settings

DEFAULT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
MOTOR_IMAGERY = "Motor imagery: imagining movement of the left hand, the right hand, both feet or the tongue."


class CaseSettings(Settings):
    """The `[case]` table of a fine-tuning recipe."""

    mode: Literal["additive", "gate"] | None = None
    """Switches on CASE, which gives the network a vector made from a text about each electrode. `additive` adds it to
    the features, as in the paper, and `gate` scales them."""
    control: Literal["shuffled", "random"] | None = None
    """A control for whether the texts' meaning matters: use other electrodes' vectors (`shuffled`), or `random`
    ones."""
    descriptions: str | None = None
    """The texts about the electrodes: a file, or a folder that `jaxeeg describe` wrote. By default, the shipped
    motor-imagery set."""
    encoder: str | None = None
    """The sentence-transformers model that turns the texts into vectors. By default, the vectors stored with the
    descriptions are used."""

    @pydantic.model_validator(mode="after")
    def _control_needs_a_mode(self) -> Self:
        if self.control and not self.mode:
            raise ValueError(
                f"the control {self.control!r} does nothing without CASE; add --case gate or set case.mode"
            )
        return self


class DescribeConfig(Settings):
    """What `jaxeeg describe` asks, whom it asks, and where the result goes."""

    out: Path
    """The folder for `descriptions.json` and `descriptions.safetensors`."""
    electrodes: tuple[str, ...] = ()
    """The electrodes to describe. A bipolar channel stands for its two ends."""
    task: str = MOTOR_IMAGERY
    """What the people in the recordings do, in a sentence or two."""
    provider: Literal["anthropic", "openai"] = "anthropic"
    """The API to speak: Anthropic's Messages, or OpenAI's Chat Completions, which local servers also offer."""
    model: str | None = None
    """The language model. `anthropic` has a default; `openai` needs a name."""
    base_url: str | None = None
    """The service's address, if it is not the provider's own, such as `http://localhost:11434/v1`."""
    key_variable: str | None = None
    """The environment variable that holds the key. The provider's usual one is read only for its own address."""
    encoder: str | None = DEFAULT_ENCODER
    """The sentence-transformers model that makes the vectors. With `none`, only the text is written."""
    descriptions: str | None = None
    """A descriptions file to encode instead of asking a model; `motor-imagery` names the shipped one."""
