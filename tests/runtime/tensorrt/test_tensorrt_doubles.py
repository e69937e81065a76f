"""The doubles refuse what the real bindings would."""

from importlib.util import find_spec

import pytest
from tensorrt_doubles import double_of

pytestmark = pytest.mark.skipif(not find_spec("tensorrt_rtx"), reason="needs the extra [rtx]")


@pytest.mark.parametrize("builder", ["tensorrt", "rtx"])
def test_a_wrong_call_fails_the_test(builder):
    trt = double_of(builder, "10.16")
    runtime, config = trt.Runtime(trt.ILogger()), trt.Builder(trt.ILogger()).create_builder_config()
    context = runtime.deserialize_cuda_engine(b"plan").create_execution_context()
    context.set_input_shape("input", shape=(1, 3, 8, 8))
    config.set_flag(trt.BuilderFlag.TF32)
    for wrong in (
        lambda: context.set_input_shape("input"),
        lambda: context.set_input_shape("input", dims=(1, 3, 8, 8)),
        lambda: runtime.deserialize_cuda_engine("a.plan"),
        lambda: config.set_flag(trt.MemoryPoolType.WORKSPACE),
        lambda: setattr(runtime, "host_code_allowed", True),
        lambda: setattr(context, "engine", None),
    ):
        with pytest.raises(pytest.fail.Exception):
            wrong()


def test_each_product_has_its_own_names():
    tensorrt, rtx = double_of("tensorrt", "10.16"), double_of("rtx", "1.7")
    assert hasattr(rtx, "ComputeCapability") and not hasattr(tensorrt, "ComputeCapability")
