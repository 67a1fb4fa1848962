"""Each way to break a contract is named, and jobs refuse it before any data is prepared."""

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxeeg
from examples.next_spectrum import Forecast
from examples.number_target import Number
from examples.patch_encoder import PatchEncoder
from jaxeeg import InputError, extend
from jaxeeg.checks import trial_spec, verify_network
from jaxeeg.plugins import NETWORKS
from tests.models.support import TINY, tiny_samples
from tests.support import MINUTE_TSP


def variant(base, **members):
    return type("Mine", (base,), {"__module__": __name__, **members})


def built_with(**layers):
    def build(self, spec, settings, rngs):
        PatchEncoder.__init__(self, spec, settings, rngs)
        for name, make in layers.items():
            setattr(self, name, make(spec, rngs))

    return variant(PatchEncoder, __init__=build)


class Listed(extend.Settings):
    widths: list[int] = [1, 2]


class Required(extend.Settings):
    width: int


NETWORK_FAULTS = [
    (
        variant(PatchEncoder, tokens=lambda self, x, mode: x.signal),
        r"tokens gives the shape \(6, 5, \d+\), where \(6, 5, p",
    ),
    (variant(PatchEncoder, tokens=extend.Encoder.tokens), "tokens is missing"),
    (variant(PatchEncoder, features=lambda self, x, mode: x.signal), r"features gives the shape \(6, 5, \d+\), where"),
    (
        variant(PatchEncoder, features=lambda self, x, mode: x.signal @ x.signal),
        r"features fails on a signal of .*TypeError at .*test_checks.py:\d+",
    ),
    (variant(PatchEncoder, features=lambda self, x, mode: mode.next_key()), "features fails.*ask mode.training"),
    (variant(PatchEncoder, classify=lambda self, x, mode: x), r"classify gives the shape \(6, 32\), where \(6, 3\)"),
    (variant(PatchEncoder, penalty=lambda self: jnp.ones(2)), r"penalty gives the shape \(2,\), where a scalar"),
    (variant(PatchEncoder, features=lambda self, x, mode: np.asarray(x.signal)), "features needs jax.numpy"),
    (variant(PatchEncoder, Settings=dict), "Settings must be a subclass"),
    (variant(PatchEncoder, Settings=Listed), "Listed fails.*tuples and not lists"),
    (variant(PatchEncoder, Settings=Required), "Required fails to be built from defaults"),
    (variant(extend.Encoder), r"__init__\(spec, settings, rngs\) fails"),
    (
        built_with(last=lambda spec, rngs: nnx.Linear(2, spec.outputs, rngs=rngs)),
        r"last/bias \(3,\) or \(4,\), by spec.out",
    ),
    (
        built_with(rows=lambda spec, rngs: nnx.Param(jnp.ones(spec.channels))),
        r"rows \(5,\) or \(7,\), by spec.channels",
    ),
    (built_with(drop=lambda spec, rngs: nnx.Dropout(0.1, rngs=rngs)), "drop/rngs/count must be .* no rngs here"),
    (built_with(table=lambda spec, rngs: jnp.ones(3)), "table must be an nnx.Param"),
    (built_with(head=lambda spec, rngs: None), "head must hold the last layer"),
]
OBJECTIVE_FAULTS = [
    (variant(extend.Objective), "__call__ is missing"),
    (variant(Forecast, __call__=lambda *_: jnp.ones(())), r"__call__ must return \(loss, \{name: metric\}\)"),
    (variant(Forecast, __call__=lambda *_: (jnp.ones(6), {})), r"as the loss, gives the shape \(6,\), where a scalar"),
    (variant(Forecast, __call__=lambda *_: (jnp.ones(()), {"each": jnp.ones(6)})), r"as each, gives the shape \(6,\)"),
    (variant(Forecast, __call__=lambda *_: (jnp.ones(()), {"step": jnp.ones(())})), "the metric 'step'"),
    (
        variant(Forecast, pretext=lambda *a: nnx.Linear(7, 2, rngs=a[-1])),
        r"__call__ fails for tokens of \(6, 5, 20, 32\) .*next_spectrum.py:\d+",
    ),
]
TARGET_FAULTS = [
    (
        variant(Number, loss=lambda self, outputs, labels: outputs - labels),
        r"loss gives the shape \(6, 6\), where \(6,?\)",
    ),
    (variant(Number, loss=lambda self, outputs, labels: ((outputs - labels) ** 2).mean(-1)), "loss mixes windows"),
    (variant(Number, fit=lambda self, text: setattr(self, "mean", 3)), "fit fails .*test_checks.py.* frozen"),
    (variant(Number, predict=lambda self, outputs: outputs[:, 0]), r"predict gives the shape \(6,\)"),
    (variant(Number, scores=lambda *_: {"rmse": 1.0}), r"scores gives \['rmse'\], not \['mae', 'r2'\]"),
    (variant(Number, columns=lambda self, values: {"age": values[:, 0]}), "columns lacks 'predicted'"),
    (variant(Number, details=lambda self, labels, values: {"all": values}), "details fails"),
    (variant(Number, measures={}), "measures is empty"),
]


@pytest.fixture
def refused(study, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEEG_CACHE", str(tmp_path / "cache"))

    def run(job, message, **settings):
        with pytest.raises(InputError, match=message):
            job(data=study, out=tmp_path / "run", **settings)
        assert list(tmp_path.iterdir()) == [], "nothing was prepared or started"

    return run


@pytest.mark.parametrize(("network", "message"), NETWORK_FAULTS)
@pytest.mark.parametrize("job", [jaxeeg.pretrain, jaxeeg.finetune])
def test_a_broken_network_is_refused_before_any_data_is_prepared(refused, job, network, message):
    refused(job, f"{__name__}:Mine breaks its contract: .*{message}", model=network)


@pytest.mark.parametrize(("objective", "message"), OBJECTIVE_FAULTS)
def test_so_is_a_broken_objective(refused, objective, message):
    refused(jaxeeg.pretrain, f"Mine breaks its contract: .*{message}", model=PatchEncoder, objective=objective)


@pytest.mark.parametrize(("target", "message"), TARGET_FAULTS)
def test_so_is_a_broken_target(refused, target, message):
    refused(jaxeeg.finetune, f"Mine breaks its contract: {message}", model="eegnet", target=target)


@pytest.mark.parametrize(
    ("job", "settings", "message"),
    [
        (jaxeeg.pretrain, {"model": "eegnet"}, "eegnet gives no tokens"),
        (jaxeeg.pretrain, {"model": variant(PatchEncoder, scaling="global")}, 'scaling must be "percentile"'),
        (jaxeeg.pretrain, {"model": variant(PatchEncoder, sfreq=128)}, "TSPObjective works at 200 Hz"),
        (jaxeeg.pretrain, {"objective": "tps"}, "Unknown objective 'tps'. Did you mean 'tsp'"),
        (jaxeeg.pretrain, {"objective": PatchEncoder}, "no subclass of jaxeeg.extend.Objective"),
        (jaxeeg.pretrain, {"objective": Forecast(None)}, "give the class"),
        (jaxeeg.pretrain, {"objective": Forecast, "objective.band": 3}, "Did you mean 'objective.bands'"),
        (jaxeeg.pretrain, {"model": PatchEncoder, "network.widht": 3}, "Did you mean 'network.width'"),
        (jaxeeg.finetune, {"model": "no_such_module:Net"}, "cannot be imported.*PYTHONPATH"),
        (jaxeeg.finetune, {"model": "examples.patch_encoder:Patchencoder"}, "Did you mean 'PatchEncoder'"),
        (jaxeeg.finetune, {"model": "examples.patch_encoder:Patch"}, "has no attribute 'Patch'"),
        (jaxeeg.finetune, {"model": "mine.py:Net"}, "as in mine:Net"),
        (jaxeeg.finetune, {"model": "mine.Net"}, "Unknown model .* package.module:Class"),
        (jaxeeg.finetune, {"model": "os:system"}, "os:system is no subclass of jaxeeg.extend.Network"),
        (jaxeeg.finetune, {"model": "spectrum", "target": Number}, "--target must be class"),
        (jaxeeg.finetune, {"model": "eegnet", "target": Number, "monitor": "kappa"}, "has no kappa"),
        (jaxeeg.finetune, {"model": PatchEncoder, "case.mode": "gate"}, "does not take CASE"),
        (jaxeeg.finetune, {"trust_code": "false"}, "Give True or False"),
    ],
)
def test_slips_in_naming_a_class(refused, job, settings, message):
    refused(job, message, **settings)


def test_the_examples_keep_their_contracts():
    extend.check_network(PatchEncoder, {"width": 8})
    extend.check_objective(Forecast, network=PatchEncoder)
    extend.check_target(Number)
    extend.check_target("class")


@pytest.mark.slow
@pytest.mark.parametrize("name", list(NETWORKS))
def test_so_does_every_network_that_ships(name):
    settings = MINUTE_TSP if name == "tsp" else TINY[name][1]
    extend.check_network(name, settings, seconds=tiny_samples(name) / 200)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["tsp", Forecast])
@pytest.mark.parametrize("network", ["tsp", PatchEncoder])
def test_every_objective_goes_with_every_encoder(objective, network):
    extend.check_objective(objective, network=network)


def altered(change):
    return variant(PatchEncoder, tokens=lambda self, x, mode: change(PatchEncoder.tokens(self, x, mode), x))


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (altered(lambda tokens, x: tokens + x.positions.sum()), "not finite where .* NaN positions"),
        (altered(lambda tokens, x: tokens - tokens.mean(0)), "lets windows affect each other"),
        (altered(lambda tokens, x: tokens - tokens.mean(1, keepdims=True)), "lets absent channels in"),
        (altered(lambda tokens, x: jnp.sqrt(abs(tokens * 0))), "gradient that is not finite"),
    ],
)
def test_what_shapes_do_not_show_is_refused_too(refused, network, message):
    refused(jaxeeg.finetune, message, model=network, network={"width": 4}, labels={"window": 0.5})


def test_a_head_that_starts_at_zero_is_no_fault_and_ignoring_the_precision_gets_a_warning(caplog):
    zeros = built_with(
        head=lambda spec, rngs: nnx.Linear(32, spec.outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)
    )
    rounded = altered(lambda tokens, x: tokens.astype(jnp.bfloat16))
    for network, warnings in (
        (zeros, ["Mine does not use mode.dtype, so its own products stay in float32."]),
        (rounded, []),
    ):
        caplog.clear()
        verify_network(network, network.Settings(), trial_spec(network, 0.5), "bfloat16")
        assert caplog.messages == warnings


def test_an_objective_that_trains_nothing_is_refused(refused):
    idle = variant(Forecast, __call__=lambda self, model, *_: (model.pretext(np.ones(32)).sum(), {}))
    refused(jaxeeg.pretrain, "lets no gradient reach the network", model=PatchEncoder, objective=idle)
