"""Reads a PyTorch network as a plain stack of dense layers, by watching it run once.

Every form of a network comes down to the same few low-level operations: a `Sequential`, a module with its own
`forward`, TorchScript or an exported program. It is a plain stack if each one reads only the last result.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ghostspark.models.networks.stack import DenseStack, not_a_stack

# These leave the numbers as they are, provided that the rows keep their width.
_UNCHANGING = {
    *("view", "_unsafe_view", "reshape", "squeeze", "unsqueeze", "select", "slice"),
    *("alias", "detach", "clone", "_to_copy", "_assert_tensor_metadata"),
}
_ACTIVATIONS = {"relu": "relu", "tanh": "tanh", "sigmoid": "logistic"}
_LAST_STEPS = {"_softmax": "softmax", "_log_softmax": "log_softmax", "exp": "exp"}
_DEFAULT_NEGATIVE_SLOPE = 0.01


class _Recorder(TorchDispatchMode):
    """Lists the operations that run. It keeps their tensors, so that no two ever share an address."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[str, Sequence[Any], dict[str, Any], Any]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.calls.append((func.overloadpacket.__name__.rstrip("_"), args, kwargs or {}, result))
        return result


def read_layers(
    forward: Callable[[torch.Tensor], torch.Tensor], rows: torch.Tensor, stack: DenseStack
) -> None:
    """Run `forward` on the rows and put what it does on `stack`, or raise NoShortcut."""
    with torch.no_grad(), _Recorder() as recorder:
        answer = forward(rows)
    latest = _address(rows)
    derived = {latest}  # The tensors that depend on the rows. All others are constants.
    for name, args, kwargs, result in recorder.calls:
        read = [address for address in map(_address, tree_leaves((args, kwargs))) if address in derived]
        if not read:
            continue
        if read != [latest]:
            raise not_a_stack("a branch")
        _apply(stack, name, args, kwargs, is_first=_address(args[0]) == latest)
        if (output := result[0] if isinstance(result, tuple | list) else result) is not None:
            if output.numel() != len(rows) * stack.width or (
                output.ndim > 1 and output.shape[-1] != stack.width
            ):
                raise not_a_stack(f"a change of shape, by {name}")
            derived.add(latest := _address(output))
    if _address(answer) != latest:
        raise not_a_stack("a branch")


def _address(value: object) -> int | None:
    """Return where a tensor's numbers are stored, which its views share."""
    return value.untyped_storage().data_ptr() if isinstance(value, torch.Tensor) else None


def _apply(stack: DenseStack, name: str, args: Sequence[Any], kwargs: dict[str, Any], is_first: bool) -> None:
    """Put one operation on the stack. `is_first` says whether the rows are its first argument."""
    if name in _UNCHANGING:
        if not kwargs.get("dtype", torch.float32).is_floating_point:
            raise not_a_stack("a cast to integers")
    elif name in _ACTIVATIONS:
        stack.activate(_ACTIVATIONS[name])
    elif name == "leaky_relu":
        stack.activate("relu", float(args[1]) if len(args) > 1 else _DEFAULT_NEGATIVE_SLOPE)
    elif name in _LAST_STEPS:
        stack.end_with(_LAST_STEPS[name])
    elif name == "addmm" and not kwargs:
        stack.dense(_array(args[2]))
        stack.affine(shift=_array(args[0]))
    elif name in ("mm", "mv") and is_first:
        stack.dense(_array(args[1]).reshape(len(args[1]), -1))
    elif name in ("add", "sub", "mul", "div") and not kwargs:
        stack.arithmetic(name, _array(args[1 if is_first else 0]), not is_first)
    elif name in ("native_batch_norm", "_native_batch_norm_legit_no_training") and args[3] is not None:
        scale, shift = (default if each is None else _array(each) for each, default in zip(args[1:3], (1, 0)))
        stack.normalise(_array(args[3]), _array(args[4]), args[-1], scale, shift)
    else:
        raise not_a_stack(name.lstrip("_"))


def _array(constant: Any) -> np.ndarray:
    return np.asarray(constant.detach() if isinstance(constant, torch.Tensor) else constant, float)
