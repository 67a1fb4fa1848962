"""A user's class that is edited after a run was trained with it."""

import sys

import pytest

import jaxeeg
from jaxeeg import InputError
from jaxeeg.plugins import NETWORKS
from tests.support import QUICK, result_of

CODE = """
import jax.numpy as jnp
from flax import nnx
from jaxeeg.extend import Network

class Net(Network):
    def __init__(self, spec, settings, rngs):
        self.mix = nnx.Linear(spec.channels, 4, rngs=rngs)
        self.head = nnx.Linear(self.mix.out_features, spec.outputs, rngs=rngs)

    def features(self, inputs, mode):
        return self.mix(jnp.log1p(inputs.signal.var(-1)))
"""


def test_an_edit_is_warned_of_and_other_sizes_are_not_taken_for_damage(study, tmp_path, monkeypatch, caplog):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(NETWORKS, "_registered", {})

    def train(code):
        (tmp_path / "edited_net.py").write_text(code)
        sys.modules.pop("edited_net", None)
        NETWORKS._registered.clear()
        caplog.clear()
        return jaxeeg.finetune(data=study, out=tmp_path / "run", model="edited_net:Net", **{**QUICK, "epochs": 1})

    train(CODE)
    jaxeeg.load(train(CODE.replace("\n", "\r\n")))
    assert "has been edited" not in caplog.text

    run = train(CODE.replace("log1p", "sqrt"))
    assert any("edited_net.py has been edited since" in warning for warning in result_of(run)["warnings"])
    caplog.clear()
    jaxeeg.load(run)
    assert "edited_net.py has been edited since" in caplog.text

    with pytest.raises(InputError, match=r"no longer fits the weights.*\(4,\) -> \(5,\).*new --out"):
        train(CODE.replace("channels, 4", "channels, 5"))
    assert "damaged" not in caplog.text
