"""The contract checks, which jobs run on a user's class before any data is prepared."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.batch import Batch
from jaxeeg.config.recipes import validated
from jaxeeg.data.pretraining.labelled import LabelledShape, empty_labelled
from jaxeeg.data.settings import HALF_SECONDS
from jaxeeg.errors import InputError, described, listed
from jaxeeg.evaluation import metrics
from jaxeeg.models.contract import Encoder, Inputs, InputSpec, Mode
from jaxeeg.models.definition import ModelDef, network_def
from jaxeeg.objectives.contract import Objective, pretraining_def, pretraining_spec
from jaxeeg.plugins import NETWORKS, OBJECTIVES, TARGETS, Registry
from jaxeeg.progress import log
from jaxeeg.report.verdict import LOOP_KEYS
from jaxeeg.settings import Settings

_ROWS, _CHANNELS, _OUTPUTS = 6, 5, 3  # all different, so that a swapped axis shows
_NO_HEAD = "must hold the last layer; assign that to self.head"
_verified: set[tuple[type, Any]] = set()


class BrokenContract(InputError):
    """As opposed to the errors by which a class declines its input."""


def check_network(network: Any, settings: Mapping[str, Any] | None = None, *, seconds: float = 5.0) -> None:
    """Runs a network, or the one of that name, on noise. Raises `InputError` where it breaks the contract."""
    cls = _class_of(NETWORKS, network)
    verify_network(cls, settings_of(cls, settings or {}, "network."), trial_spec(cls, seconds))


def check_objective(objective: Any, settings: Mapping[str, Any] | None = None, *, network: Any = "tsp") -> None:
    """Runs an objective on noise, with this encoder. Raises `InputError` where it breaks the contract."""
    cls, encoder = _class_of(OBJECTIVES, objective), _class_of(NETWORKS, network)
    built = cls(settings_of(cls, settings or {}, "objective."))
    verify_objective(built, encoder, settings_of(encoder, {}), round(cls.sfreq or encoder.sfreq or 200))


def check_target(target: Any) -> None:
    """Runs a target on its `example_labels`. Raises `InputError` where it breaks the contract."""
    cls = _class_of(TARGETS, target)
    text, blank = np.resize(np.array(cls.example_labels, object), _ROWS), _defaults(cls, cls)
    _require(cls.measures, cls, "measures", "is empty; name each score, as in {'mae': 'Mean absolute error'}")
    with blamed(cls, "fit"):
        fitted = cls(**json.loads(blank.fit(text).model_dump_json()))
        _require(fitted.outputs == blank.outputs and hash(fitted), cls, "fit", "changes the number of outputs")
    with blamed(cls, "encode"):
        labels = _shaped(cls, "encode", fitted.encode(text), _ROWS, ...)
        _require(np.array_equal(labels, blank.encode(text)), cls, "encode", "depends on `fit`; scale in `loss` instead")
    outputs = np.random.default_rng(0).normal(size=(_ROWS, fitted.outputs))
    with blamed(cls, "loss"):
        loss, alone = (jax.jit(fitted.loss)(outputs[:rows], labels[:rows]) for rows in (_ROWS, 1))
        _shaped(cls, "loss", loss, *((_ROWS, 1) if loss.shape[1:] == (1,) else (_ROWS,)))
        mixes = f"mixes windows; see how outputs of {outputs.shape} and labels of {labels.shape} broadcast"
        _require(_close(loss[0], alone), cls, "loss", mixes)
    with blamed(cls, "predict"):
        predictions = _shaped(cls, "predict", fitted.predict(outputs), _ROWS, "any")
    with blamed(cls, "scores"):
        scores = metrics.defined(fitted.scores(labels, predictions))
        _require(set(scores) == set(cls.measures), cls, "scores", f"gives {list(scores)}, not {list(cls.measures)}")
    with blamed(cls, "columns"):
        _require("predicted" in (columns := fitted.columns(predictions)), cls, "columns", "lacks 'predicted'")
        for column in columns.values():
            _shaped(cls, "columns", np.asarray(column), _ROWS)
    with blamed(cls, "details"):
        json.dumps(fitted.details(labels, predictions), allow_nan=False)


def settings_of(cls: Any, values: Mapping[str, Any], prefix: str = "", origin: object = None) -> Any:
    is_table = isinstance(cls.Settings, type) and issubclass(cls.Settings, Settings)
    _require(is_table, cls, "Settings", "must be a subclass of jaxeeg.extend.Settings")
    _defaults(cls, cls.Settings)
    return validated(cls.Settings, dict(values), origin, prefix)


def trial_spec(network: Any, seconds: float, sfreq: float = 200) -> InputSpec:
    sfreq = network.sfreq or sfreq
    return InputSpec(channels=_CHANNELS, samples=max(round(seconds * sfreq), 1), sfreq=sfreq, outputs=_OUTPUTS)


@functools.lru_cache(16)
def verify_network(cls: Any, settings: Any, spec: InputSpec, precision: str = "float32") -> None:
    """Its shapes at these sizes, and its values at the first sizes that it is tried at."""
    model_def = _built(cls, settings, spec)
    _require(any(name.startswith("head/") for name in model_def.parameters), cls, "head", _NO_HEAD)
    changes: dict[str, Any] = {"outputs": spec.outputs + 1}
    changes |= {"channels": spec.channels + 2, "samples": 2 * spec.samples} if cls.any_montage else {}
    for size, value in changes.items():
        with unless_declined():
            shapes = _built(cls, settings, dataclasses.replace(spec, **{size: value})).shapes
            for name in sorted(
                name for name in {*shapes, *model_def.shapes} if not name.startswith(("head/", "case/"))
            ):
                one, two = (getattr(own.get(name), "shape", None) for own in (model_def.shapes, shapes))
                _require(one == two, cls, "__init__", f"makes {name} {one} or {two}, by spec.{size}; only `head` may")

    def run(weights: Any, inputs: Inputs, key: jax.Array | None) -> None:
        model, mode = model_def.module(weights), Mode(key, precision)
        given = f"on a signal of {inputs.signal.shape}, which is (batch, channels, samples)"
        if issubclass(cls, Encoder):
            with blamed(cls, "tokens", given):
                tokens = model.tokens(inputs, mode)
                _shaped(cls, "tokens", tokens, *inputs.present.shape, "patches", "width", given=given)
        with blamed(cls, "features", given):
            features = _shaped(cls, "features", model.features(inputs, mode), _ROWS, "features", given=given)
        with blamed(cls, "classify", f"on features of {features.shape}, which it gives to self.head"):
            _shaped(cls, "classify", model.classify(features, mode), _ROWS, spec.outputs)
        with blamed(cls, "penalty"):
            _shaped(cls, "penalty", jnp.asarray(model.penalty()))
        with blamed(cls, "constrain"):
            model.constrain()

    inputs = _noise(cls, spec)
    programs = [jax.make_jaxpr(run)(model_def.shapes, inputs, key) for key in (None, jax.random.key(0))]
    if precision == "bfloat16" and "bf16" not in str(programs[1]):
        log.warning("%s does not use mode.dtype, so its own products stay in float32.", cls.__name__)
    if (cls, settings) not in _verified:
        _check_values(cls, model_def, inputs)
        _verified.add((cls, settings))


def _check_values(cls: Any, model_def: ModelDef, inputs: Inputs) -> None:
    weights = _perturbed(model_def)
    other = inputs._replace(signal=inputs.signal * np.where(np.arange(_ROWS) == 0, 1, 3)[:, None, None])
    first, second = map(jax.jit(lambda w, x: model_def.module(w)(x, Mode())), (weights,) * 2, (inputs, other))
    _require(np.isfinite(first).all(), cls, "features", "is not finite where a channel is absent or has NaN positions")
    _require(_close(first[0], second[0]), cls, "features", "lets windows affect each other when not mode.training")
    _check_gradients(cls, "features", model_def, lambda model, mode: (model(inputs, mode) ** 2).mean())
    if issubclass(cls, Encoder):
        other = inputs._replace(signal=jnp.where(inputs.present[..., None], inputs.signal, 1))
        first, second = map(
            jax.jit(lambda w, x: model_def.module(w).tokens(x, Mode())), (weights,) * 2, (inputs, other)
        )
        leaks = "lets absent channels in; mask with inputs.present"
        _require(_close(first[inputs.present], second[inputs.present]), cls, "tokens", leaks)


@functools.lru_cache(16)
def verify_objective(objective: Objective, network: Any, settings: Any, sfreq: int, precision: str = "float32") -> None:
    cls, spec = type(objective), trial_spec(network, HALF_SECONDS, sfreq)
    _require(issubclass(network, Encoder), network, "tokens", "is missing; derive from jaxeeg.extend.Encoder")
    _require(network.scaling == "percentile", network, "scaling", 'must be "percentile", as in pretraining')
    if not network.__module__.startswith("jaxeeg."):
        verify_network(network, settings, spec, precision)
    inputs, backbone = _noise(network, spec), _built(network, settings, pretraining_spec(sfreq))
    with blamed(network, "tokens", f"on a signal of {inputs.signal.shape}, when built for one channel"):
        tokens = jax.eval_shape(lambda weights: backbone.module(weights).tokens(inputs, Mode()), backbone.shapes)
    with blamed(cls, "pretext", given := f"for tokens of {tokens.shape}"):
        model_def = pretraining_def(objective, network, settings, sfreq)
    with blamed(cls, "__call__", given):
        arguments = model_def.shapes, (batch := _noise_batch(sfreq, objective)), jax.random.key(0)
        found = jax.eval_shape(lambda w, batch, key: objective(model_def.module(w), batch, Mode(key)), *arguments)
    is_pair = isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], dict)
    _require(is_pair, cls, "__call__", "must return (loss, {name: metric}), even if there is no metric")
    for name, value in [("the loss", found[0]), *found[1].items()]:
        _shaped(cls, f"__call__, as {name},", value)
        _require(name not in LOOP_KEYS, cls, "__call__", f"has the metric {name!r}, which the log uses; rename it")
    if not cls.__module__.startswith("jaxeeg."):
        _check_gradients(cls, "__call__", model_def, lambda model, mode: objective(model, batch, mode)[0])


@contextlib.contextmanager
def unless_declined() -> Iterator[None]:
    """For made-up sizes, which a network may decline. The real ones are checked later."""
    try:
        yield
    except InputError as error:
        if isinstance(error, BrokenContract):
            raise


@contextlib.contextmanager
def blamed(cls: type, method: str, given: str = "") -> Iterator[None]:
    """Turns what a user's method raises into one message, which names their line."""
    try:
        yield
    except InputError:
        raise
    except NotImplementedError:
        raise _broken(cls, method, "is missing; define it") from None
    except jax.errors.TracerArrayConversionError as error:
        raise _broken(cls, method, f"needs jax.numpy in place of NumPy ({described(error)})") from error
    except Exception as error:
        raise _broken(cls, method, f"fails {given}".rstrip() + f" ({described(error)})") from error


def _broken(cls: type, method: str, problem: str) -> BrokenContract:
    return BrokenContract(f"{cls.__module__}:{cls.__qualname__} breaks its contract: {method} {problem}.")


def _require(condition: object, cls: type, method: str, problem: str) -> None:
    if not condition:
        raise _broken(cls, method, problem)


def _shaped(cls: type, method: str, value: Any, *wanted: Any, given: str = "") -> Any:
    """A number in `wanted` is a size, a word is any size, and a last `...` is any further axes."""
    shape: Any = getattr(value, "shape", None)
    sizes, found = (wanted[:-1], shape and shape[: len(wanted) - 1]) if ... in wanted else (wanted, shape)
    fits = found is not None and len(found) == len(sizes)
    fits = fits and all(isinstance(size, str) or size == own for size, own in zip(sizes, found, strict=True))
    expected = f"({', '.join('...' if size is ... else str(size) for size in wanted)})" if wanted else "a scalar"
    gives = f"a {type(value).__name__}" if shape is None else f"the shape {shape}"
    _require(fits, cls, method, f"gives {gives}, where {expected} is needed {given}".rstrip())
    return value


def _class_of(registry: Registry, given: Any) -> Any:
    return registry[registry.admit(given) if isinstance(given, str) else registry.register(given)]


def _defaults(cls: type, table: type[Settings]) -> Any:
    with blamed(cls, table.__name__, "to be built from defaults and hashed, which takes tuples and not lists"):
        hash(built := table())
    return built


def _built(cls: type, settings: Any, spec: InputSpec) -> ModelDef:
    with blamed(
        cls,
        "__init__(spec, settings, rngs)",
        f"for {spec.channels} channels, {spec.samples} samples and {spec.outputs} outputs",
    ):
        return network_def(cls, settings, spec)


def _check_gradients(cls: type, method: str, model_def: ModelDef, loss_of: Any) -> None:
    weights = _perturbed(model_def)

    def loss(parameters: Any) -> jax.Array:
        return loss_of(model_def.module({**weights, **parameters}), Mode(jax.random.key(0)))

    value, gradients = jax.jit(jax.value_and_grad(loss))({name: weights[name] for name in model_def.parameters})
    faulty = [name for name, array in {"the loss": value, **gradients}.items() if not np.isfinite(array).all()]
    _require(not faulty, cls, method, f"gives a value or a gradient that is not finite, in {listed(faulty, 3)}")
    body = [array.any() for name, array in gradients.items() if not name.startswith(("head/", "pretext/"))]
    _require(any(body) or not body, cls, method, "lets no gradient reach the network")


@functools.lru_cache(1)
def _perturbed(model_def: ModelDef) -> dict[str, Any]:
    """Initial weights with noise, because a last layer that starts at zero would hide all before it."""
    weights, rng = jax.jit(model_def.initial)(jax.random.key(0)), np.random.default_rng(0)
    return weights | {n: jnp.asarray(rng.normal(weights[n], 0.02)) for n in model_def.parameters}


def _close(one: Any, other: Any) -> bool:
    return np.allclose(one, other, rtol=1e-3, atol=1e-4)


def _noise(network: Any, spec: InputSpec) -> Inputs:
    """Some windows lack a channel, though never the first, and the last channel has no position."""
    rng, present = np.random.default_rng(0), np.arange(1, _ROWS + 1)[::-1, None] != np.arange(spec.channels)
    signal = rng.standard_normal((_ROWS, spec.channels, spec.samples), np.float32) * present[..., None]
    positions = rng.uniform(-0.09, 0.09, (spec.channels, 1, 3)).repeat(2, axis=1).astype(np.float32)
    positions[-1] = np.nan
    pieces = -(-spec.samples // round(network.piece * spec.sfreq)) if network.piece else 1
    return Inputs(*map(jnp.asarray, (signal, present, positions, present[..., None] * np.ones(pieces, np.float32))))


def _noise_batch(sfreq: int, objective: Objective) -> Batch:
    if objective.label_share:
        piece = HALF_SECONDS * sfreq
        return empty_labelled(LabelledShape(_CHANNELS, piece), _ROWS, piece, objective.labelling.most_classes)
    inputs = _noise(Encoder, trial_spec(Encoder, 2 * HALF_SECONDS, sfreq))
    rows = {"signal": inputs.signal.swapaxes(1, 2), "scales": inputs.present[:, None].repeat(2, axis=1)}
    shared = {"positions": inputs.positions, "slots": jnp.ones(2, bool), "channels": jnp.int32(_CHANNELS)}
    return Batch({name: array.astype(jnp.float16) for name, array in rows.items()}, shared)
