"""A policy as an ONNX graph from a batch of float32 `observation`s to a batch of `action`s."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from sa_control.app.exports.formulas import layered
from sa_control.core.common.errors import UsageError
from sa_control.core.common.imports import import_extra
from sa_control.core.policies.codec import Choices, Decoder, Levels
from sa_control.core.policies.parameterisation import PolicyParts

_OPSET = 17  # old enough for most runtimes
_IR_VERSION = 8  # the one that goes with that opset


class _Graph:
    """Collects nodes and constants, and names them."""

    def __init__(self, onnx: Any) -> None:
        self._onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def add(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node, whose inputs are earlier nodes' names or arrays."""
        names = []
        for value in inputs:
            if not isinstance(value, str):
                self.constants.append(self._onnx.numpy_helper.from_array(np.array(value), f"c{len(self.constants)}"))
            names.append(value if isinstance(value, str) else self.constants[-1].name)
        self.nodes.append(self._onnx.helper.make_node(operator, names, [f"n{len(self.nodes)}"], **attributes))
        return f"n{len(self.nodes) - 1}"

    def element(self, dtype: Any) -> int:
        return self._onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))

    def cast(self, value: str, dtype: Any) -> str:
        return self.add("Cast", value, to=self.element(dtype))


def _without_nan(graph: _Graph, values: str, instead: Any) -> str:
    return graph.add("Where", graph.add("Equal", values, values), values, instead)


def _first_largest(graph: _Graph, logits: str) -> str:
    """Return the index that numpy's argmax gives, for which the first NaN is the largest of all."""
    is_nan = graph.cast(graph.add("Not", graph.add("Equal", logits, logits)), np.float64)
    has_nan = graph.cast(graph.add("ReduceMax", is_nan, axes=[1]), bool)
    return graph.add("ArgMax", graph.add("Where", has_nan, is_nan, logits), axis=1)


def _decoded(graph: _Graph, part: Levels | Choices, outputs: str) -> str:
    if isinstance(part, Levels):
        actions = graph.add("Min", graph.add("Max", _without_nan(graph, outputs, part.low), part.low), part.high)
        return graph.add("Round", actions) if part.is_integer else actions
    ends = np.cumsum(part.counts)
    logits = [graph.add("Slice", outputs, [end - n], [end], [1]) for end, n in zip(ends, part.counts, strict=True)]
    chosen = graph.add("Concat", *(_first_largest(graph, each) for each in logits), axis=1)
    return graph.add("Add", chosen, part.first.astype(np.int64))


def onnx_files(parts: PolicyParts, path: Path) -> dict[Path, bytes]:
    """Return the file of one graph. A policy that uses masks has a second, boolean input, `action_mask`."""
    observation, action = parts.parameterisation.spaces
    if parts.parameterisation.has_memory:
        raise UsageError(
            f"An ONNX graph here has no state, which {parts.parameterisation.name} needs. Export to .py or .c."
        )
    entries, layers, zero_for_nan = layered(parts, "ONNX")
    onnx = import_extra("onnx", "Exporting to ONNX", "onnx")
    graph = _Graph(onnx)
    (part,) = Decoder(action).parts
    values = graph.add("Reshape", graph.cast("observation", np.float64), [-1, math.prod(observation["shape"])])
    values = graph.add("Gather", values, np.array(entries, dtype=np.int64), axis=1)
    for depth, (weights, bias) in enumerate(layers):
        values = graph.add("Add", graph.add("MatMul", graph.add("Tanh", values) if depth else values, weights.T), bias)
    if zero_for_nan:
        largest = np.finfo(float).max
        values = graph.add("Min", graph.add("Max", _without_nan(graph, values, 0.0), -largest), largest)
    if parts.parameterisation.uses_masks:
        values = graph.add("Where", "action_mask", values, -np.inf)
    graph.cast(graph.add("Reshape", _decoded(graph, part, values), [-1, *part.shape]), part.dtype)
    graph.nodes[-1].output[0] = "action"
    port = onnx.helper.make_tensor_value_info
    inputs = [port("observation", graph.element(np.float32), ["batch", *observation["shape"]])]
    if parts.parameterisation.uses_masks:
        inputs.append(port("action_mask", graph.element(bool), ["batch", part.width]))
    outputs = [port("action", graph.element(part.dtype), ["batch", *part.shape])]
    body = onnx.helper.make_graph(graph.nodes, "policy", inputs, outputs, graph.constants)
    opsets = [onnx.helper.make_opsetid("", _OPSET)]
    return {path: onnx.helper.make_model(body, opset_imports=opsets, ir_version=_IR_VERSION).SerializeToString()}
