"""A Flax module, split once into its fixed structure and a flat dictionary of arrays."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from flax import nnx

from jaxeeg.models.contract import Constant, InputSpec

Weights = dict[str, jax.Array]  # by path, such as "encoder/class_token"


class ModelDef:
    """Lets steps be pure functions of arrays under plain `jax.jit`, which costs less per call than `nnx.jit`."""

    def __init__(self, build: Callable[[nnx.Rngs], nnx.Module]) -> None:
        self._build = build
        self._structure, state = nnx.split(nnx.eval_shape(lambda: _checked(build(nnx.Rngs(0)))))
        self._variables = {_name(path): (path, variable) for path, variable in nnx.to_flat_state(state)}
        self.shapes = {
            name: jax.ShapeDtypeStruct(variable.shape, variable.dtype)
            for name, (_, variable) in self._variables.items()
        }
        self.parameters = self._names_of(nnx.Param)
        self.statistics = self._names_of(nnx.BatchStat)
        self.parameter_count = sum(math.prod(self.shapes[name].shape) for name in self.parameters)

    def initial(self, key: jax.Array) -> Weights:
        return self.weights_of(self._build(nnx.Rngs(key)))

    def module(self, weights: Mapping[str, Any]) -> Any:
        variables = [(path, variable.replace(weights[name])) for name, (path, variable) in self._variables.items()]
        return nnx.merge(self._structure, nnx.from_flat_state(variables), copy=True)

    @staticmethod
    def weights_of(module: nnx.Module) -> Weights:
        return {_name(path): variable[...] for path, variable in nnx.to_flat_state(nnx.state(module))}

    def _names_of(self, kind: type) -> tuple[str, ...]:
        return tuple(name for name, (_, variable) in self._variables.items() if isinstance(variable, kind))


def _checked(module: nnx.Module) -> nnx.Module:
    for path, node in nnx.iter_graph(module):
        is_kept = isinstance(node, nnx.Param | nnx.BatchStat | Constant) and node.dtype.itemsize == 4
        if isinstance(node, nnx.Variable | jax.Array | np.ndarray) and not is_kept:
            hint = "; give dropout a key when calling it, and no rngs here" * isinstance(node, nnx.RngState)
            found = f"{type(node).__name__} of {node.dtype}{hint}"
            raise TypeError(
                f"{_name(path)} must be an nnx.Param, an nnx.BatchStat or a Constant of 32 bits, not a {found}"
            )
    return module


def _name(path: tuple[Any, ...]) -> str:
    return "/".join(map(str, path))


@functools.lru_cache(16)
def network_def(network: Any, settings: Any, spec: InputSpec) -> ModelDef:
    return ModelDef(functools.partial(network, spec, settings))
