"""Training folders as people have them."""

import numpy as np
import pytest
import tifffile

from pnen_runtime import PnenError
from pnen_runtime.images import read_image, write_image
from pnen_training.data.folders import list_sources
from pnen_training.data.pairs import at_strengths, load_pair
from pnen_training.data.tasks import Task
from pnen_training.data.teachers.l0 import l0_smooth

PAIRS = Task("pairs")


def folders(root, inputs, targets):
    for side, names in (("input", inputs), ("target", targets)):
        for name in names:
            write_image(root / side / f"{name}.png", np.zeros((4, 4), np.uint8))
    return root


@pytest.mark.parametrize(
    ("inputs", "targets"),
    [
        (["0009x2", "0010x2"], ["0009", "0010"]),
        (["0001x4"], ["0001"]),
        (["cat_LR", "dog_2_LR"], ["cat_HR", "dog_2_HR"]),
        (["noisy_1", "noisy_11"], ["gt-1", "gt-11"]),
        (["a/1_real", "b/1_real"], ["a/1_mean", "b/1_mean"]),
        (["01_NOISY_SRGB_1", "01_NOISY_SRGB_2", "02_NOISY_SRGB_1"], ["01_GT_SRGB_1", "01_GT_SRGB_2", "02_GT_SRGB_1"]),
        (["a_b_lq_1_2", "a_lq_3"], ["a_b_gt_1_2", "a_gt_3"]),
        (["X2/x2_5_2", "X2/x2_2_5"], ["5_2", "2_5"]),
    ],
)
def test_names_pair_up_without_a_mark_that_one_side_shares(tmp_path, caplog, inputs, targets):
    found = list_sources(PAIRS, folders(tmp_path, inputs, targets))
    expected = [
        (tmp_path / f"input/{a}.png", tmp_path / f"target/{b}.png") for a, b in zip(inputs, targets, strict=True)
    ]
    assert sorted(found) == sorted(expected) and "pairing files by" in caplog.text


@pytest.mark.parametrize(
    ("inputs", "targets", "lone"), [(["10", "11"], ["20", "21"], "10.png"), (["1x2", "2x2"], ["1", "2", "3"], "3.png")]
)
def test_names_that_differ_in_more_are_refused(tmp_path, inputs, targets, lone):
    with pytest.raises(PnenError, match=f"no partner.*{lone}"):
        list_sources(PAIRS, folders(tmp_path, inputs, targets))


@pytest.mark.parametrize("twice", [False, True])
@pytest.mark.parametrize(
    "pattern", ["scene{0}/{0}_{1}_SRGB", "low_light_{0}/{2}/1", "Canon_{0}_{3}"], ids=["SIDD", "GoPro", "RealSR"]
)
def test_one_folder_with_both_sides_pairs_up_by_their_words(tmp_path, pattern, twice):
    sides = ("NOISY", "blur", "LR4"), ("GT", "sharp", "HR")
    expected = [tuple(tmp_path / f"{pattern.format(n, *side)}.png" for side in sides) for n in (1, 2)]
    for path in (path for pair in expected for path in pair):
        write_image(path, np.zeros((4, 4), np.uint8))
    assert list_sources(PAIRS, tmp_path, tmp_path if twice else None) == expected


def test_a_file_is_never_its_own_target(tmp_path):
    folders(tmp_path, ["1", "2"], [])
    (tmp_path / "link").symlink_to(tmp_path / "input")
    with pytest.raises(PnenError, match="names that tell each file's side"):
        list_sources(PAIRS, tmp_path / "input", tmp_path / "link")
    inner = folders(tmp_path / "input", [], ["1", "2"]) / "target"
    expected = [(inner.parent / name, inner / name) for name in ("1.png", "2.png")]
    assert list_sources(PAIRS, inner.parent, inner) == expected
    assert list_sources(PAIRS, inner, inner.parent) == [pair[::-1] for pair in expected]


@pytest.mark.parametrize(("size", "kept"), [((31, 26), (10, 8)), ((29, 24), (9, 8)), ((33, 24), None), ((11, 8), None)])
def test_a_target_may_be_off_by_less_than_its_scale(tmp_path, size, kept):
    target = np.random.default_rng(0).integers(256, size=(*size, 3), dtype=np.uint8)
    source = tmp_path / "small.png", tmp_path / "large.png"
    write_image(source[0], target[:10, :8])
    write_image(source[1], target)
    if kept is None:
        with pytest.raises(PnenError, match=r"large\.png is .*nor a whole multiple"):
            load_pair(PAIRS, source, 3)
        return
    pair = load_pair(PAIRS, source, 3)
    assert pair.trimmed and pair.input.shape[:2] == kept
    assert np.array_equal(pair.target, target[: 3 * kept[0], : 3 * kept[1]])


@pytest.mark.parametrize(("peak", "dtype"), [(255, np.float32), (4095, np.uint16)])
def test_samples_that_do_not_span_their_type_are_scaled(photos, tmp_path, caplog, peak, dtype):
    photo = read_image(photos / "2.png").pixels / 255
    tifffile.imwrite(tmp_path / "a.tif", (photo * peak).round().astype(dtype), photometric="rgb")
    pair = load_pair(Task("denoise"), (tmp_path / "a.tif", None), 3)
    assert (
        np.abs(pair.input - photo).max() < 1e-3
        and f"a.tif: its samples were taken to run from 0 to {peak}" in caplog.text
    )


def test_each_picture_comes_again_at_another_strength(photos):
    pairs = [load_pair(Task("l0"), (path, None), 3) for path in sorted(photos.iterdir())]
    more = at_strengths(Task("l0"), pairs, 0.25, 3)
    assert [pair.strength for pair in more] == [0.25, 0.5, 0.25, 2, 0.25, 3]
    assert np.abs(more[3].target / 65535 - l0_smooth(pairs[3].input / np.float32(255), lam=0.04)).max() < 1e-4
