import numpy as np
import pytest
import torch
from tiny import lively, noise

from pnen_runtime import PnenError
from pnen_training import load_checkpoint, save_checkpoint
from pnen_training.evaluation.predictors import run_model


@pytest.fixture
def path(tmp_path):
    save_checkpoint(lively(), tmp_path / "a.pt")
    return tmp_path / "a.pt"


def rewrite(path, change):
    content = torch.load(path, weights_only=True)
    change(content)
    torch.save(content, path)


@pytest.mark.parametrize(
    "options", [{}, {"arch": "memnet-pnb", "preset": "released", "scale": 2}, {"arch": "rdn", "channels": 1}]
)
def test_a_checkpoint_describes_its_own_model(tmp_path, options):
    model = lively(**options)
    save_checkpoint(model, tmp_path / "a.pt")
    loaded, image = load_checkpoint(tmp_path / "a.pt"), noise(9, 9, model.config.channels)
    assert torch.load(tmp_path / "a.pt", weights_only=True)["format_version"] == 3
    assert not loaded.training
    assert np.array_equal(run_model(loaded, image), run_model(model, image))


def test_the_attention_scope_is_chosen_on_loading(path):
    window, whole = (
        run_model(load_checkpoint(path, attention=scope), noise(16, 130, 3)) for scope in ("window", "global")
    )
    assert np.abs(window - whole).max() > 1e-3


def test_loading_never_runs_code(path, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    rewrite(path, lambda content: content.update(history=Trap()))
    with pytest.raises(PnenError, match="never loaded"):
        load_checkpoint(path)
    assert not (tmp_path / "ran").exists()


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(lively().dilated[0][2].first.weight.detach().numpy().tobytes()) + 9] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.unlink(), "No such file"),
        (lambda p: p.write_bytes(b""), "truncated"),
        (lambda p: p.write_bytes(p.read_bytes()[:5000]), "truncated"),
        (flip_a_bit, "checksums"),
        (lambda p: torch.save(lively().state_dict(), p), "not a pnen checkpoint"),
        (lambda p: rewrite(p, lambda c: c.update(format_version=4)), "format 4.*upgrade"),
        (lambda p: rewrite(p, lambda c: c["weights"].pop("entry.bias")), "damaged"),
        (lambda p: rewrite(p, lambda c: c["weights"]["entry.bias"].fill_(np.nan)), "NaN.*entry.bias"),
    ],
)
def test_a_bad_checkpoint_is_refused_in_one_line(path, damage, message):
    damage(path)
    with pytest.raises(PnenError, match=message) as refusal:
        load_checkpoint(path)
    assert "a.pt" in str(refusal.value) and "\n" not in str(refusal.value)


def test_a_foreign_network_is_sent_to_export(tmp_path):
    with pytest.raises(PnenError, match=r"not a Conv2d.*pnen_export\.export"):
        save_checkpoint(torch.nn.Conv2d(3, 3, 1), tmp_path / "a.pt")
    torch.save({"weight": torch.zeros(1)}, tmp_path / "b.pth")
    with pytest.raises(PnenError, match=r"pnen_export\.export"):
        load_checkpoint(tmp_path / "b.pth")
