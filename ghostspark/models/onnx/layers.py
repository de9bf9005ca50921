"""Reads an ONNX graph as a plain stack of dense layers, if each node reads only the one before it."""

from __future__ import annotations

from typing import Any

import numpy as np
import onnx

from ghostspark.models.networks.stack import DenseStack, not_a_stack

_UNCHANGING = {"Identity", "Dropout", "Flatten", "Reshape", "Squeeze"}
_ACTIVATIONS = {"Relu": "relu", "Tanh": "tanh", "Sigmoid": "logistic"}
_LAST_STEPS = {"Softmax": "softmax", "LogSoftmax": "log_softmax", "Exp": "exp"}
_FLOAT_TYPES = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
# ONNX's defaults.
_NEGATIVE_SLOPE, _EPSILON = 0.01, 1e-5


def read_layers(graph: Any, first: str, last: str, stack: DenseStack) -> None:
    """Put the nodes between the tensors `first` and `last` on `stack`, or raise NoShortcut."""
    made_by = {name: node for node in graph.node for name in node.output}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    for node in graph.node:
        if node.op_type == "Constant" and node.attribute[0].name == "value":
            constants[node.output[0]] = node.attribute[0].t
        elif node.op_type == "Identity" and node.input[0] in constants:
            constants[node.output[0]] = constants[node.input[0]]
    chain = []
    while last != first:
        if (node := made_by.get(last)) is None:
            raise not_a_stack("a branch")
        # Only the first input of a reshaping holds numbers. The others give the shape.
        inputs = node.input[:1] if node.op_type in _UNCHANGING else node.input
        varying = [name for name in inputs if name and name not in constants]
        if len(varying) != 1:
            raise not_a_stack(f"a branch, at {node.op_type}")
        chain.append((node, last := varying[0]))
    for node, source in reversed(chain):
        given = (constants[name] for name in node.input if name in constants)
        arrays = [] if node.op_type in _UNCHANGING else [onnx.numpy_helper.to_array(each) for each in given]
        _apply(stack, node, [array.astype(float) for array in arrays], is_first=node.input[0] == source)


def _apply(stack: DenseStack, node: Any, constants: list[np.ndarray], is_first: bool) -> None:
    """Put one node on the stack. `is_first` says whether the rows are its first input."""
    kind, given = node.op_type, {each.name: onnx.helper.get_attribute_value(each) for each in node.attribute}
    if kind in _UNCHANGING or (kind == "Cast" and given["to"] in _FLOAT_TYPES):
        return
    if kind in _ACTIVATIONS:
        stack.activate(_ACTIVATIONS[kind])
    elif kind == "LeakyRelu":
        stack.activate("relu", given.get("alpha", _NEGATIVE_SLOPE))
    elif kind in _LAST_STEPS:
        stack.end_with(_LAST_STEPS[kind])
    elif kind in ("Gemm", "MatMul") and is_first and not given.get("transA"):
        weights = constants[0].T if given.get("transB") else constants[0]
        stack.dense(given.get("alpha", 1.0) * weights.reshape(len(weights), -1))
        stack.affine(shift=given.get("beta", 1.0) * constants[1] if constants[1:] else 0.0)
    elif kind in ("Add", "Sub", "Mul", "Div"):
        stack.arithmetic(kind.lower(), constants[0], not is_first)
    elif kind == "BatchNormalization":
        scale, shift, mean, variance = constants
        stack.normalise(mean, variance, given.get("epsilon", _EPSILON), scale, shift)
    elif kind == "Scaler":
        stack.affine(shift=-np.array(given["offset"]))
        stack.affine(given["scale"])
    else:
        raise not_a_stack(kind)
