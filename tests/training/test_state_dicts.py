"""Weights as trainers really save them."""

import argparse
import collections
import pathlib

import numpy as np
import pytest
import torch
from published import published

from pnen_runtime import PnenError
from pnen_training import load_checkpoint


@pytest.fixture(scope="module")
def network():
    return published("Compact")


def under(prefix, weights):
    return {prefix + key: value for key, value in weights.items()}


OTHER = {"0.weight": torch.ones(3, 3), "1.weight": torch.ones(3, 3)}
NOTES = {
    "psnr": np.float64(31.2),
    "curve": np.arange(3),
    "args": argparse.Namespace(out=pathlib.PurePosixPath("runs"), steps={1, 2}),
    "losses": collections.defaultdict(list, train=[1.0]),
    "recent": collections.deque([1]),
    7: torch.ones(2),
}
WAYS = {
    "twins under prefixes": lambda good, stale: {
        "state_dict": {"steps": torch.ones(1)} | under("generator.", stale) | under("generator_ema.", good)
    },
    "twins side by side": lambda good, stale: {"model": stale, "state_dict": stale, "EMA": {"module": good}},
    "averaged": lambda good, stale: {
        "net": stale,
        "swa_model": under("module.", good) | {"n_averaged": torch.ones(())},
    },
    "compiled and parallel": lambda good, stale: under("module._orig_mod.", good),
    "lightning": lambda good, stale: {
        "state_dict": under("discriminator.", stale) | under("model.net.", good) | under("loss.vgg.", OTHER),
        "optimizer_states": [{"state": {0: OTHER}}],
    },
    "beside a teacher": lambda good, stale: {"teacher": stale, "D": OTHER, "G": good, "iter": 3},
    "counters": lambda good, stale: good | dict.fromkeys(["total_ops", "body.total_params"], torch.ones(1)),
    "notes": lambda good, stale: NOTES | {"weights": good},
}


@pytest.mark.parametrize("saving", [{}, {"pickle_protocol": 5}, {"_use_new_zipfile_serialization": False}], ids=str)
@pytest.mark.parametrize("way", WAYS)
def test_the_networks_weights_are_found_and_the_averaged_ones_first(network, tmp_path, way, saving):
    good = network.state_dict()
    torch.save(WAYS[way](good, {key: value + 1 for key, value in good.items()}), tmp_path / "a.pth", **saving)
    torch.testing.assert_close(load_checkpoint(tmp_path / "a.pth").network.state_dict(), good, rtol=0, atol=0)


def test_a_whole_pickled_module_gives_its_weights(network, tmp_path):
    torch.save({"model": network}, tmp_path / "a.pth")
    torch.testing.assert_close(load_checkpoint(tmp_path / "a.pth").network.state_dict(), network.state_dict())


def test_an_object_among_the_notes_is_never_built(network, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    torch.save({"params": network.state_dict(), "note": Trap()}, tmp_path / "a.pth")
    assert load_checkpoint(tmp_path / "a.pth").config.scale == 2 and not (tmp_path / "ran").exists()


def test_a_known_network_inside_a_larger_one_is_not_taken_for_it(network, tmp_path):
    torch.save(under("first.", network.state_dict()) | under("second.", OTHER), tmp_path / "a.pth")
    with pytest.raises(PnenError, match=r"first\.body.*--module FILE\.py:NAME"):
        load_checkpoint(tmp_path / "a.pth")
