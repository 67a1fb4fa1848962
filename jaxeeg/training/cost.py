"""What a step costs, and what the devices could deliver."""

import math
import re
from typing import Any

import jax
import jax.extend.core

from jaxeeg.errors import RunError
from jaxeeg.training.devices.mesh import DeviceMesh

# Makers' dense peak rates in TFLOP/s for one JAX device, by a part of its name: (bfloat16, float32). By default
# JAX runs float32 products as TF32 on these GPUs, and as bfloat16 on TPUs.
_PEAKS = {
    "A100": (312.0, 156.0),
    "H100 PCIe": (756.0, 378.0),
    "H100 80GB HBM3": (989.0, 495.0),
    "TPU v4": (275.0, 275.0),
    "TPU v5 lite": (197.0, 197.0),
    "TPU v5": (459.0, 459.0),
    "TPU v6 lite": (918.0, 918.0),
}


class DoesNotFit(RunError):
    """The compiler refused a step for its memory, as the TPU's does."""

    def __init__(self, refusal: str, flops: float) -> None:
        used = re.search(r"(?:Used|required for HLO temporaries \()\s*([\d.]+)([KMGT])", refusal)
        self.needed = int(float(used[1]) * 1024 ** ("KMGT".index(used[2]) + 1)) if used else None
        self.flops = flops
        super().__init__(
            f"The training step does not fit a device's memory: {refusal.splitlines()[0]} Use a smaller --batch-size. "
            "`pretrain --dry-run` finds other settings that make it fit."
        )


def peak_flops(devices: DeviceMesh, precision: str, stated_tflops: float | None) -> float | None:
    """FLOP/s of all devices together, or None for a device that is not known."""
    known = next((peaks[precision == "float32"] for name, peaks in _PEAKS.items() if name in devices.kind), None)
    tflops = stated_tflops or known
    return tflops and tflops * 1e12 * devices.count


def product_flops(program: Any) -> float:
    """The FLOPs of a traced program's products and convolutions. XLA's estimate counts a loop's body only once."""
    total = 0.0
    for equation in getattr(program, "jaxpr", program).eqns:
        total += _own_flops(equation)
        inner = [product_flops(nested) for nested in jax.extend.core.jaxprs_in_params(equation.params)]
        total += max(inner, default=0.0) * (equation.params["length"] if equation.primitive.name == "scan" else 1)
    return total


def _own_flops(equation: Any) -> float:
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return 2 * equation.outvars[0].aval.size * math.prod(operands[0].shape[axis] for axis in contracted)
    if name == "conv_general_dilated":
        outputs = operands[1].shape[equation.params["dimension_numbers"].rhs_spec[0]]
        return 2 * equation.outvars[0].aval.size * operands[1].size / outputs
    if name.startswith("dot_product_attention"):  # the two products that it stands for, or their four gradients
        return (8 if "bwd" in name else 4) * operands[0].size * operands[1].shape[1]
    return 0.0


def device_bytes(executable: jax.stages.Compiled) -> int | None:
    """What one device holds while a step runs: its arguments, results, temporaries and code."""
    if (memory := executable.memory_analysis()) is None:
        return None
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return held + memory.generated_code_size_in_bytes - memory.alias_size_in_bytes
