"""What the devices send each other in a step, read from the text of the compiled program."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

KINDS = ("all-reduce", "all-gather", "reduce-scatter", "all-to-all", "collective-permute")

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%[\w.-]+ = (.*?) ([a-z][a-z-]*)\(")
_CALLED = re.compile(r"\b(?:calls|to_apply|body|true_computation|false_computation)=%([\w.-]+)")
_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")


class Transfer(NamedTuple):
    """One array of a collective, as it arrives on one device."""

    kind: str
    dtype: str  # as XLA names it, such as f32 or bf16
    shape: tuple[int, ...]
    bytes: int
    times: int  # in a step; more than once inside a loop


def transfers(program: str) -> list[Transfer]:
    found = _COMPUTATION.findall(program)
    bodies = {name: body for _, name, body in found}
    channels: set[tuple[str, str]] = set()

    def walk(name: str, times: int) -> Iterator[Transfer]:
        for line in bodies[name].splitlines():
            if not (match := _INSTRUCTION.match(line)):
                continue
            result, operation = match.groups()
            # An asynchronous collective has its plain result at its end. On TPU, each of its stages repeats it.
            if (kind := operation.removesuffix("-done")) in KINDS:
                channel = re.search(r"\bchain_id=\"?(\d+)", line)
                if channel is None or (kind, channel[1]) not in channels:
                    channels.update([(kind, channel[1])] if channel else [])
                    yield from (Transfer(kind, *array, times) for array in _arrays(result))
            elif not operation.endswith(("-done", "-update")):
                rounds = _rounds(line, bodies) if operation == "while" else 1
                for called in _CALLED.findall(line):
                    yield from walk(called, times * rounds)

    return list(walk(next(name for is_entry, name, _ in found if is_entry), 1))


def bytes_by_kind(found: Sequence[Transfer]) -> dict[str, int]:
    return {kind: sum(sent.bytes * sent.times for sent in found if sent.kind == kind) for kind in KINDS}


def _arrays(result: str) -> Iterator[tuple[str, tuple[int, ...], int]]:
    for dtype, bits, sizes in _ARRAY.findall(result):
        shape = tuple(int(size) for size in sizes.split(",") if size)
        yield dtype, shape, math.prod(shape) * int(bits or 8) // 8


def _rounds(loop: str, bodies: dict[str, str]) -> int:
    """Every loop here is a scan. Where the compiler has not noted its length, it is the limit in its condition."""
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop):
        return int(known[1])
    (condition,) = re.findall(r"\bcondition=%([\w.-]+)", loop)
    return max(map(int, re.findall(r"\bconstant\((\d+)\)", bodies[condition])), default=1)
