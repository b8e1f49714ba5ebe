"""UM-Bridge's requests and answers: one input vector of K values, and one of all outputs."""

from __future__ import annotations

import json
import threading
import warnings
from typing import Any

import numpy as np

from wrom_hpc.errors import WromError, WromWarning
from wrom_hpc.online.model import ReducedModel
from wrom_hpc.reading.text import show

NAME = "forward"  # the protocol's custom for a model from parameters to outputs
INFO = {"protocolVersion": 1.0, "models": [NAME]}
_SUPPORT = {"Evaluate": True, "Gradient": True, "ApplyJacobian": True, "ApplyHessian": False}
_PATHS = ("ModelInfo", "InputSizes", "OutputSizes", *_SUPPORT)


class Refusal(Exception):
    """An error of the protocol, with its HTTP status."""

    def __init__(self, message: str, kind: str = "InvalidInput", status: int = 400) -> None:
        super().__init__(message)
        self.status, self.answer = status, {"error": {"type": kind, "message": message}}


def _vector(value: Any, key: str, length: int) -> np.ndarray:
    if length == 1 and type(value) is float:  # as MATLAB encodes a vector of one number
        value = [value]
    if not (isinstance(value, list) and len(value) == length):
        raise Refusal(f"{key} must be a list of {length} numbers")
    if not all(type(each) is float and np.isfinite(each) for each in value):
        raise Refusal(f"{key} must hold finite numbers only")
    return np.array(value, dtype=float)


def _parsed(body: bytes) -> dict[str, Any]:
    try:
        request = json.loads(body, parse_int=float)
    except (ValueError, RecursionError):
        raise Refusal("the request is not JSON") from None
    if not isinstance(request, dict) or not isinstance(name := request.get("name"), str):
        raise Refusal(f'the request must be a JSON object with "name": "{NAME}"')
    if name != NAME:
        raise Refusal(f'no model {show(name[:60])}; there is "{NAME}"', "ModelNotFound")
    return request


def _size(config: Any) -> int | None:
    """Other keys are ignored, as clients send their own."""
    # R encodes an empty list() as [], and a number as a list of one.
    if not isinstance(config, dict | None) and config != []:
        raise Refusal('config must be an object, such as {"size": 10}')
    size = (config or {}).get("size")
    if isinstance(size, list) and len(size) == 1:
        (size,) = size
    if size is not None and not (type(size) is float and size.is_integer()):
        raise Refusal("config.size must be a whole number")
    return size if size is None else int(size)


class Protocol:
    """Answers from any thread. The model serves one at a time."""

    def __init__(self, model: ReducedModel) -> None:
        self._model, self._lock = model, threading.Lock()
        self._inputs, self._outputs = len(model.parameter_names), len(model.output_names)

    def answer(self, path: str, body: bytes) -> dict[str, Any]:
        """To a POST. Raises a `Refusal`."""
        if (action := path.strip("/")) not in _PATHS:
            raise Refusal(f"no such request; there are {', '.join(_PATHS)}", status=404)
        request = _parsed(body)
        if action == "ModelInfo":
            return {"support": _SUPPORT}
        if action == "InputSizes":
            return {"inputSizes": [self._inputs]}
        if action == "OutputSizes":
            return {"outputSizes": [self._outputs]}
        if not _SUPPORT[action]:
            raise Refusal("this model has no second derivatives", "UnsupportedFeature")
        with self._lock, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", WromWarning)
            try:
                output = self._computed(action, request)
            except WromError as error:
                raise Refusal(str(error)) from None
        if not np.isfinite(output).all():
            raise Refusal("the result is not finite", "InvalidOutput", 500)
        said = [str(each.message) for each in caught if each.category is WromWarning]
        return {"output": output.tolist(), **({"warnings": said} if said else {})}

    def _computed(self, action: str, request: dict[str, Any]) -> np.ndarray:
        if not (isinstance(given := request.get("input"), list) and len(given) == 1):
            raise Refusal(f"input must be a list with one list of {self._inputs} numbers")
        point, size = _vector(given[0], "input[0]", self._inputs), _size(request.get("config"))
        if action == "Evaluate":
            return np.array([list(self._model.outputs(point, size).values())])
        for key in "inWrt", "outWrt":
            if type(request.get(key)) is not float or request[key] != 0:
                raise Refusal(f"{key} must be 0, as there is one input and one output")
        key, length = ("sens", self._outputs) if action == "Gradient" else ("vec", self._inputs)
        vector, rows = _vector(request.get(key), key, length), self._model.jacobian(point, size)
        matrix = np.reshape(list(rows.values()), (self._outputs, self._inputs))
        with np.errstate(all="ignore"):
            return vector @ matrix if action == "Gradient" else matrix @ vector
