"""Reads the tensors of a PyTorch checkpoint or a safetensors file, without PyTorch.

The `pickle` module is never used. A small interpreter follows only the opcodes that build plain containers, and turns
the few names that describe tensors into inert records, so nothing in a file can run.
"""

import contextlib
import io
import math
import pickletools
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors

from jaxeeg.errors import InputError

LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
DEEPEST_NESTING = 8

# PyTorch's storage class, the name in safetensors, and the element.
_ELEMENTS: list[tuple[str, str, Any]] = [
    ("Double", "F64", np.float64),
    ("Float", "F32", np.float32),
    ("Half", "F16", np.float16),
    ("BFloat16", "BF16", jnp.bfloat16),
    ("Long", "I64", np.int64),
    ("Int", "I32", np.int32),
    ("Short", "I16", np.int16),
    ("Char", "I8", np.int8),
    ("Byte", "U8", np.uint8),
    ("Bool", "BOOL", np.bool_),
]
_STORAGE_TYPES = {f"torch.{storage}Storage": np.dtype(element) for storage, _, element in _ELEMENTS}
_SAFETENSORS_TYPES = {name: np.dtype(element) for _, name, element in _ELEMENTS}

_LITERALS = {"BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BINUNICODE", "SHORT_BINUNICODE", "NONE"}
_LITERALS |= {"BINBYTES", "SHORT_BINBYTES"}
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


@dataclass(frozen=True)
class _Storage:
    key: str
    dtype: np.dtype


@dataclass(frozen=True)
class _Tensor:
    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


def holds_tensors(path: Path) -> bool:
    """Whether it begins as such a file does."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return (head := file.read(512)).startswith(b"\x80") or head[8:10] == b'{"' or b"/data.pkl" in head
    return False


def read_tensors(path: str | Path) -> dict[str, np.ndarray]:
    """Every tensor in the file, read-only, by name. Names in nested dictionaries are joined with dots."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the weights in {path}: {error.strerror}. Check the path.") from error
    try:
        if content.startswith(b"PK\x03\x04"):
            tensors = _read_zip(content)
        elif content[8:9] == b"{":
            tensors = _read_safetensors(content)
        elif content.startswith(b"\x80"):
            tensors = _read_legacy(content)
        else:
            raise ValueError("it is neither a PyTorch checkpoint nor a safetensors file")
        if not tensors:
            raise ValueError("it holds no named tensors")
    except Exception as error:  # Damage surfaces as almost any exception, in three parsers.
        reason = error if type(error) is ValueError else f"it is damaged ({type(error).__name__}: {error})"
        raise InputError(
            f"Cannot read the weights in {path}: {reason}. "
            "Download it again, or save a plain state dict with torch.save(model.state_dict(), path)."
        ) from error
    return tensors


def _read_safetensors(content: bytes) -> dict[str, np.ndarray]:
    return {
        name: np.frombuffer(bytes(entry["data"]), _SAFETENSORS_TYPES[entry["dtype"]]).reshape(entry["shape"])
        for name, entry in safetensors.deserialize(content)
    }


def _read_zip(content: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # PyTorch never compresses, so a true checkpoint cannot unpack to more than its own size.
        if sum(entry.file_size for entry in archive.infolist()) > len(content) or any(
            entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()
        ):
            raise ValueError("it is a compressed archive, which torch.save does not write")
        files = {entry.filename.partition("/")[2]: archive.read(entry) for entry in archive.infolist()}
    if "data.pkl" not in files:
        raise ValueError("it is a zip archive but not a PyTorch checkpoint")
    if files.get("byteorder", b"little") != b"little":
        raise ValueError("it was written on a big-endian machine")
    tensors = _named_tensors(_Unpickler(io.BytesIO(files["data.pkl"])).load())
    return {name: _view(name, tensor, files[f"data/{tensor.storage.key}"]) for name, tensor in tensors.items()}


def _read_legacy(content: bytes) -> dict[str, np.ndarray]:
    """Five pickles (magic, version, system, content, storage keys), then each storage's length and elements."""
    stream = io.BytesIO(content)
    unpickler = _Unpickler(stream)
    if unpickler.load() != LEGACY_MAGIC:
        raise ValueError("it is a pickle but not a PyTorch checkpoint")
    _, _, root, keys = (unpickler.load() for _ in range(4))
    storages = {}
    for key in keys:
        if not isinstance(key, str):
            raise ValueError("its list of storages is damaged")
        size = int.from_bytes(stream.read(8), "little") * unpickler.storages[key].dtype.itemsize
        if size > len(content) - stream.tell():
            raise ValueError("it is cut short")
        storages[key] = stream.read(size)
    return {name: _view(name, tensor, storages[tensor.storage.key]) for name, tensor in _named_tensors(root).items()}


def _named_tensors(root: object) -> dict[str, _Tensor]:
    tensors: dict[str, _Tensor] = {}
    seen: set[int] = set()  # a pickle can nest a dictionary in itself

    def visit(node: object, names: tuple[str, ...]) -> None:
        if isinstance(node, _Tensor) and names:
            tensors[".".join(names)] = node
        elif isinstance(node, dict) and id(node) not in seen and len(names) < DEEPEST_NESTING:
            seen.add(id(node))
            for key, child in node.items():
                visit(child, (*names, str(key)))

    visit(root, ())
    return tensors


def _view(name: str, tensor: _Tensor, stored: bytes) -> np.ndarray:
    elements = np.frombuffer(stored, tensor.storage.dtype)
    size = math.prod(tensor.shape)
    last = tensor.offset + sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.strides, strict=True))
    if size > len(elements) or (size and last >= len(elements)):
        raise ValueError(f"its tensor {name!r} reaches beyond its {len(elements)} stored elements")
    strides = [stride * elements.itemsize for stride in tensor.strides]
    return np.lib.stride_tricks.as_strided(elements[tensor.offset :], tensor.shape, strides, writeable=False)


def _rebuild_tensor(storage: object, offset: Any, shape: Any, strides: Any, *_: object) -> _Tensor:
    if not (
        isinstance(storage, _Storage)
        and isinstance(shape, tuple)
        and isinstance(strides, tuple)
        and len(shape) == len(strides) <= 32
        and all(type(number) is int and 0 <= number < 2**48 for number in (offset, *shape, *strides))
    ):
        raise ValueError("it describes a tensor with an impossible offset, shape or stride")
    return _Tensor(storage, offset, shape, strides)


def _nothing(*_: object) -> None:
    return None


_ALLOWED: dict[str, object] = {
    **_STORAGE_TYPES,
    "collections.OrderedDict": lambda: {},  # noqa: PIE807 (unlike dict, it refuses arguments)
    "torch._utils._rebuild_tensor_v2": _rebuild_tensor,
    "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
    # A trainer's options and rates, which lie beside the tensors in LaBraM's checkpoint. They become None.
    **dict.fromkeys(("argparse.Namespace", "numpy.dtype", "_codecs.encode"), _nothing),
    **dict.fromkeys(("numpy.core.multiarray.scalar", "numpy._core.multiarray.scalar"), _nothing),
}


def _allowed(module: object, name: object) -> object:
    if not (isinstance(module, str) and isinstance(name, str)):
        raise ValueError("it names an object with something other than text")
    if f"{module}.{name}" not in _ALLOWED:
        raise ValueError(f"it holds a {f'{module}.{name}'[:80]!r}, and only tensors are read")
    return _ALLOWED[f"{module}.{name}"]


class _Unpickler:
    """Reads consecutive pickles of dictionaries, lists, tuples, numbers, text and tensors."""

    def __init__(self, stream: io.BytesIO) -> None:
        self.storages: dict[str, _Storage] = {}
        self._stream = stream
        self._stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[int, Any] = {}

    def load(self) -> Any:
        self._stack, self._marks, self._memo = [], [], {}
        for opcode, argument, _ in pickletools.genops(self._stream):
            self._follow(opcode.name, argument)
        return self._stack.pop()

    def _follow(self, opcode: str, argument: Any) -> None:
        stack = self._stack
        match opcode:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case _ if opcode in _LITERALS:
                stack.append(argument)
            case "NEWTRUE" | "NEWFALSE":
                stack.append(opcode == "NEWTRUE")
            case "EMPTY_DICT" | "EMPTY_LIST":
                stack.append({} if opcode == "EMPTY_DICT" else [])
            case "MARK":
                self._marks.append(len(stack))
            case _ if opcode == "TUPLE" or opcode in _TUPLES:
                stack.append(tuple(self._take(_TUPLES.get(opcode))))
            case "APPEND" | "APPENDS":
                items = self._take(1 if opcode == "APPEND" else None)
                list.extend(stack[-1], items)
            case "SETITEM" | "SETITEMS":
                items = self._take(2 if opcode == "SETITEM" else None)
                if not all(isinstance(key, str | int) for key in items[::2]):
                    raise ValueError("it has a dictionary key that is neither text nor an integer")
                dict.update(stack[-1], zip(items[::2], items[1::2], strict=True))
            case "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                self._memo[len(self._memo) if opcode == "MEMOIZE" else argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(self._memo[argument])
            case "GLOBAL" | "STACK_GLOBAL":
                stack.append(_allowed(*(argument.split(" ", 1) if opcode == "GLOBAL" else self._take(2))))
            case "REDUCE" | "NEWOBJ":
                function, arguments = self._take(2)  # the only callables on the stack are those in _ALLOWED
                stack.append(function(*arguments))
            case "BUILD":
                stack.pop()  # a state dict's version notes, or a trainer's options
            case "BINPERSID":
                stack.append(self._storage(*stack.pop()))
            case _:
                raise ValueError(f"it uses the pickle opcode {opcode}, which tensors do not need")

    def _take(self, count: int | None) -> list[Any]:
        """Pops `count` items, or with None all since the last mark."""
        start = self._marks.pop() if count is None else len(self._stack) - count
        if start < 0:
            raise ValueError("its pickle is damaged")
        items = self._stack[start:]
        del self._stack[start:]
        return items

    def _storage(
        self, kind: object, dtype: object, key: object, _device: object, _size: object, view: object = None
    ) -> _Storage:
        if kind != "storage" or not isinstance(dtype, np.dtype) or not isinstance(key, str) or view is not None:
            raise ValueError("it refers to something other than a plain storage")
        return self.storages.setdefault(key, _Storage(key, dtype))
