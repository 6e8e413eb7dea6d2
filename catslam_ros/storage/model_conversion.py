"""Fetches DINOv2's weights for `catslam setup`, and makes an int8 ONNX graph of patch tokens.

The conversion decides what the tokens in saved maps mean. A change needs a new `MODEL_IDENTITY`.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from huggingface_hub import hf_hub_download
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import load
from scipy.fft import dct

from catslam_ros.appearance.patches import PATCH_SIDE_PX, REPOSITORY, REVISION, SUMMARY_WIDTH
from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError

WEIGHTS = "model.safetensors"
WEIGHTS_SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
BLOCKS = 8
"""Of 12. The next two recognise a night no better, and confuse alike corridors more."""
WIDTH = 384
HEADS = 6
EPSILON = 1e-6
IMAGENET_MEAN, IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
MAX_WEIGHT = 63
"""Weights have 7 bits. Processors without VNNI add pairs of products in 16 bits, which 8-bit
weights would saturate, so this gives the same tokens on every computer."""
RUNTIME = "com.microsoft"
"""The domain of ONNX Runtime's fused operators."""


def projection() -> Array:
    """Orthonormal columns that mix all channels: a cosine transform after fixed random signs."""
    bits = np.unpackbits(np.frombuffer(hashlib.sha384(b"catslam").digest(), np.uint8))
    return np.asarray(dct(np.diag(2.0 * bits - 1), norm="ortho")[:, :SUMMARY_WIDTH], np.float32)


def convert(weights: Mapping[str, Array]) -> bytes:
    """`weights` are the tensors of the model's safetensors file."""
    graph = _Graph()
    tokens = _embed(graph, weights)
    for number in range(BLOCKS):
        prefix = f"encoder.layer.{number}."
        block = {name.removeprefix(prefix): v for name, v in weights.items() if prefix in name}
        tokens = _block(graph, block, tokens)
    patches = graph.add("Slice", tokens, np.array([1]), np.array([2**31]), np.array([1]))
    output = graph.add("MatMul", graph.add("LpNormalization", patches, axis=2), projection())
    image = helper.make_tensor_value_info("image", TensorProto.FLOAT, [1, 1, "height", "width"])
    result = helper.make_tensor_value_info(output, TensorProto.FLOAT, [1, "patches", SUMMARY_WIDTH])
    model = helper.make_model(
        helper.make_graph(graph.nodes, "patches", [image], [result], graph.constants),
        opset_imports=[helper.make_opsetid("", 17), helper.make_opsetid(RUNTIME, 1)],
        ir_version=8,
    )
    return bytes(model.SerializeToString())


class _Graph:
    """An ONNX graph under construction. An operator's input is a name or a constant array."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def add(self, operator: str, *inputs: str | Array, **attributes: Any) -> str:
        output = f"value{len(self.nodes)}"
        names = [given if isinstance(given, str) else self._constant(given) for given in inputs]
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def linear(self, values: str, weight: Array, bias: Array) -> str:
        """Weights are quantised now, for each output, and activations as they come."""
        scales = np.abs(weight).max(axis=1) / MAX_WEIGHT
        whole = np.rint(weight / scales[:, None]).astype(np.int8)
        return self.add("DynamicQuantizeMatMul", values, whole.T, scales, "", bias, domain=RUNTIME)

    def _constant(self, values: Array) -> str:
        values = values.astype(np.float32 if values.dtype.kind == "f" else values.dtype, order="C")
        self.constants.append(numpy_helper.from_array(values, f"constant{len(self.constants)}"))
        return str(self.constants[-1].name)


def _embed(graph: _Graph, weights: Mapping[str, Array]) -> str:
    """The class token and the patches, with their positions. Grey stands for all three colours."""
    kernel = weights["embeddings.patch_embeddings.projection.weight"] / IMAGENET_STD[:, None, None]
    bias = weights["embeddings.patch_embeddings.projection.bias"]
    bias = bias - kernel.sum(axis=(2, 3)) @ IMAGENET_MEAN
    grey = kernel.sum(axis=1, keepdims=True) / 255
    patches = graph.add("Conv", "image", grey, bias, strides=[PATCH_SIDE_PX] * 2)
    positions = weights["embeddings.position_embeddings"]
    side = round(np.sqrt(positions.shape[1] - 1))

    def bicubic(axis: int) -> str:
        """Its weights, since resizing the table of positions itself would take 12 ms."""
        count = graph.add("Shape", patches, start=axis, end=axis + 1)
        size = graph.add("Concat", count, np.array([side]), axis=0)
        return graph.add("Resize", np.eye(side), "", "", size, mode="cubic")

    rows = graph.add("MatMul", bicubic(2), positions[0, 1:].reshape(side, -1))
    table = graph.add("MatMul", bicubic(3), graph.add("Reshape", rows, np.array([-1, side, WIDTH])))
    placed = graph.add("Add", graph.add("Transpose", patches, perm=[0, 2, 3, 1]), table)
    first = weights["embeddings.cls_token"] + positions[:, :1]
    return graph.add(
        "Concat", first, graph.add("Reshape", placed, np.array([1, -1, WIDTH])), axis=1
    )


def _block(graph: _Graph, block: Mapping[str, Array], tokens: str) -> str:
    """One transformer block. Its layer scales are folded into the weights before them."""

    def normalised(values: str, name: str) -> str:
        scale, shift = block[f"{name}.weight"], block[f"{name}.bias"]
        return graph.add("LayerNormalization", values, scale, shift, epsilon=EPSILON)

    def linear(values: str, name: str, layer_scale: str = "") -> str:
        scale = block[f"{layer_scale}.lambda1"] if layer_scale else np.ones(1)
        weight, bias = block[f"{name}.weight"], block[f"{name}.bias"]
        return graph.linear(values, weight * scale[:, None], bias * scale)

    values = normalised(tokens, "norm1")
    heads = [linear(values, f"attention.attention.{name}") for name in ("query", "key", "value")]
    mixed = graph.add("MultiHeadAttention", *heads, num_heads=HEADS, domain=RUNTIME)
    tokens = graph.add("Add", tokens, linear(mixed, "attention.output.dense", "layer_scale1"))
    hidden = graph.add("Gelu", linear(normalised(tokens, "norm2"), "mlp.fc1"), domain=RUNTIME)
    return graph.add("Add", tokens, linear(hidden, "mlp.fc2", "layer_scale2"))


def fetch_weights() -> dict[str, Array]:
    """From the hub's cache on this machine, or else downloaded with the hub's progress bar."""
    for is_retry in False, True:  # A damaged copy in the cache is downloaded again.
        try:
            path = hf_hub_download(REPOSITORY, WEIGHTS, revision=REVISION, force_download=is_retry)
        except Exception as error:  # The hub's client raises the errors of several libraries.
            raise CatslamError(
                f"cannot download {REPOSITORY} from Hugging Face ({type(error).__name__}), so "
                "places are recognised by words alone; run `catslam setup` with a network"
            ) from None
        content = Path(path).read_bytes()
        if hashlib.sha256(content).hexdigest() == WEIGHTS_SHA256:
            return dict(load(content))
    raise CatslamError(f"{path} is not the published file; check the network's proxy")
