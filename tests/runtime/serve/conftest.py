import pytest

pytest.importorskip("uvicorn")


@pytest.fixture(scope="module")
def service():
    from serving import serving

    with serving("l0-tiny", "enlarge2", "dejpeg") as client:
        yield client
