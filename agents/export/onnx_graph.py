"""A small builder of ONNX graphs."""

from typing import Any

import numpy as np

from evcs_gym.errors import import_extra

# These versions date from 2022, so that older runtimes load the model too.
_OPSET = 17
_IR_VERSION = 8

Operand = str | float | np.ndarray | np.generic
"""The name of a value in the graph, or a constant. A Python float becomes a float32."""


class Graph:
    """Collects inputs, operations and outputs. Inputs and outputs are float32 arrays of shape (batch, width)."""

    def __init__(self) -> None:
        self._onnx = import_extra("onnx", "Export to ONNX", "export")
        self._inputs: list[Any] = []
        self._outputs: list[Any] = []
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def input(self, name: str, width: int, description: str, default: np.ndarray | None = None) -> None:
        """Declare an input. The caller of the model may leave out one that has a default."""
        self._inputs.append(self._declaration(name, width, description))
        if default is not None:
            self._constants.append(self._onnx.numpy_helper.from_array(default.astype(np.float32), name))

    def output(self, value: str, name: str, width: int, description: str) -> None:
        """Declare a value as the next output."""
        self._nodes.append(self._onnx.helper.make_node("Identity", [value], [name]))
        self._outputs.append(self._declaration(name, width, description))

    def op(self, kind: str, *operands: Operand, **attributes: Any) -> str:
        """Add an ONNX operation, and return the name of its result."""
        result = f"{kind.lower()}_{len(self._nodes)}"
        names = [operand if isinstance(operand, str) else self._constant(operand) for operand in operands]
        self._nodes.append(self._onnx.helper.make_node(kind, names, [result], **attributes))
        return result

    def cast(self, value: str, dtype: type) -> str:
        """Convert a value to a numpy type."""
        return self.op("Cast", value, to=self._onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def model(self, metadata: dict[str, str]) -> Any:
        """Return the checked `onnx.ModelProto`."""
        helper = self._onnx.helper
        graph = helper.make_graph(self._nodes, "pricing policy", self._inputs, self._outputs, self._constants)
        opsets = [helper.make_opsetid("", _OPSET)]
        model = helper.make_model(graph, producer_name="evcs-gym", opset_imports=opsets, ir_version=_IR_VERSION)
        helper.set_model_props(model, metadata)
        self._onnx.checker.check_model(model, full_check=True)
        return model

    def _declaration(self, name: str, width: int, description: str) -> Any:
        return self._onnx.helper.make_tensor_value_info(
            name, self._onnx.TensorProto.FLOAT, ["batch", width], description
        )

    def _constant(self, value: float | np.ndarray | np.generic) -> str:
        name = f"constant_{len(self._constants)}"
        array = np.asarray(value, np.float32 if type(value) is float else None)
        self._constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name
