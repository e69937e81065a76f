import pytest

import pnen_runtime


@pytest.fixture(scope="module")
def engine(exported):
    with pnen_runtime.load(exported / "tiny.json", backend="cpu", precision="fp32", threads=2) as opened:
        yield opened
