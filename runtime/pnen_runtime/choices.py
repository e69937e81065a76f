"""The names that commands offer beside "auto", kept apart so that `--help` imports nothing heavy."""

BACKENDS = ("tensorrt", "cuda", "webgpu", "openvino", "cpu")
"""In the order in which they are tried."""

PRECISIONS = ("fp32", "fp16", "bf16", "int8")

BUILDERS = ("tensorrt", "rtx")
"""What can make a plan: TensorRT and TensorRT-RTX."""
