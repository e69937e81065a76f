"""A module that takes another path on a large image is refused, since its graph would not."""

import pytest
import torch.nn.functional as F
from own_networks import Function, conv

import pnen_export
from pnen_runtime import PnenError
from pnen_runtime.exports.manifest import read_manifest

pytestmark = pytest.mark.usefixtures("elsewhere")


def shrinks_first(x, f):
    return F.interpolate(f(F.avg_pool2d(x, 2)), x.shape[2:]) if max(x.shape[2:]) > 1024 else f(x)


BRANCHES = {
    "shrinks first": lambda: Function(shrinks_first, conv(3, 3)),
    "by area": lambda: Function(lambda x, f: f(x).relu() if x[0, 0].numel() > 500_000 else f(x), conv(3, 3)),
    "other weights": lambda: Function(lambda x, f, g: (f if min(x.shape[2:]) < 3000 else g)(x), conv(3, 3), conv(3, 3)),
    "another number": lambda: Function(lambda x: x * (0.9 if x.shape[3] > 4096 else 0.8)),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_another_path_above_some_size_is_refused(name):
    with pytest.raises(PnenError, match=r"does something else on \d+×\d+ pixels"):
        pnen_export.export(BRANCHES[name](), "mine", builder="none")


def test_another_path_to_the_same_result_is_no_reason():
    module = Function(lambda x, f: f(x.clone() if x.shape[2] > 600 else x), conv(3, 3))
    assert read_manifest(pnen_export.export(module, "mine", builder="none")).about["route"] == "layers"
