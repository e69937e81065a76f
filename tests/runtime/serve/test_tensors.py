"""The Open Inference Protocol, with Triton's own client."""

import json

import numpy as np
import pytest

import pnen_runtime

triton = pytest.importorskip("tritonclient.http")

BATCH = np.random.default_rng(0).random((2, 3, 9, 14), np.float32)


@pytest.fixture(scope="module")
def client(service):
    with triton.InferenceServerClient(f"127.0.0.1:{service.port}") as connected:
        yield connected


def tensor(array=BATCH, name="input", datatype="FP32", binary=True):
    return [triton.InferInput(name, array.shape, datatype).set_data_from_numpy(array, binary)]


def test_the_client_finds_the_server_and_its_models(client):
    assert client.is_server_live() and client.is_server_ready()
    assert client.is_model_ready("l0-tiny") and client.is_model_ready("l0-tiny", "1")
    assert not client.is_model_ready("l0") and not client.is_model_ready("l0-tiny", "2")
    assert "binary_tensor_data" in client.get_server_metadata()["extensions"]
    assert client.get_model_metadata("enlarge2")["inputs"] == [
        {"name": "input", "datatype": "FP32", "shape": [-1, 3, -1, -1]}
    ]
    assert client.get_model_config("enlarge2")["output"][0]["name"] == "output"


@pytest.mark.parametrize(("binary_in", "binary_out"), [(True, None), (True, False), (False, True), (False, False)])
def test_a_batch_comes_back_as_the_engine_gives_it(client, binary_in, binary_out):
    outputs = None if binary_out is None else [triton.InferRequestedOutput("output", binary_out)]
    result = client.infer("enlarge2", tensor(binary=binary_in), outputs=outputs, request_id="é")
    assert np.array_equal(result.as_numpy("output"), pnen_runtime.load("enlarge2")(BATCH, axes="nchw"))
    assert result.get_response()["id"] == "é" and ("data" in result.get_output("output")) == (binary_out is False)


@pytest.mark.parametrize("packing", ["gzip", "deflate"])
def test_chains_strength_and_compression(client, packing):
    result = client.infer(
        "l0-tiny,dejpeg", tensor(), "1", parameters={"strength": 2}, request_compression_algorithm=packing
    )
    assert np.array_equal(
        result.as_numpy("output"), pnen_runtime.load("l0-tiny,dejpeg")(BATCH, axes="nchw", strength=2)
    )


def test_data_may_be_nested(service):
    bodies = (
        {"name": "input", "shape": BATCH.shape, "datatype": "FP32", "data": a.tolist()} for a in (BATCH, BATCH.ravel())
    )
    nested, flat = (service("/v2/models/l0-tiny/infer", json.dumps({"inputs": [body]})) for body in bodies)
    assert nested.status == 200 and nested.body == flat.body


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (tensor(name="x"), "one input, named input"),
        (tensor(BATCH[0]), r"\[batch, 3, height, width\]"),
        (tensor(BATCH.astype(np.uint8), datatype="UINT8"), "must be FP32"),
        (tensor(BATCH * np.nan), "NaN"),
    ],
)
def test_the_client_is_told_the_cause(client, inputs, cause):
    with pytest.raises(triton.InferenceServerException, match=rf"\[400\].*{cause}"):
        client.infer("l0-tiny", inputs)


@pytest.mark.parametrize(
    ("fields", "status", "cause"),
    [
        ({"shape": [1, 3, 2**20, 2**20]}, 413, "past this model's limit"),
        ({"shape": [1, 3, 2000, 2000]}, 413, "ask for binary"),
        ({"shape": [1, 3, -1, 1]}, 400, "shape"),
        ({"data": [0, 1]}, 400, "does not fit"),
        ({"data": [0, 1, "a"]}, 400, "list of numbers"),
        ({"parameters": {"binary_data_size": 12}}, 400, "0 came"),
        ({"parameters": {"shared_memory_region": "a"}}, 400, "shared memory"),
    ],
)
def test_a_tensor_that_is_not_what_it_says_is_refused(service, fields, status, cause):
    given = {"name": "input", "shape": [1, 3, 1, 1], "datatype": "FP32"} | fields
    reply = service("/v2/models/l0-tiny/infer", json.dumps({"inputs": [given]}))
    assert reply.status == status and cause in reply.error


@pytest.mark.parametrize(
    ("body", "length"),
    [(b"", "0"), (b"{}", "-1"), (b"{}", "9"), (b"\xff", "1"), (b'{"a":' + b"[" * 99_995, "100000")],
    ids=range(5),
)
def test_what_is_no_request_is_refused(service, body, length):
    assert service("/v2/models/l0-tiny/infer", body, inference_header_content_length=length).status == 400
