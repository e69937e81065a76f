"""The promises of pnen.h, onnxruntime's ABI, and the example, all under AddressSanitizer and UBSan."""

import numpy as np
import pytest
from c.programs import run
from tiny import noise

from pnen_export.sources.onnx_session import onnxruntime
from pnen_runtime import load


@pytest.mark.parametrize(
    "case",
    [
        "null_pointers_are_refused",
        "bad_images_are_refused",
        "structs_of_other_releases_work",
        "two_engines_start_and_run_on_two_threads",
        "two_threads_share_an_engine",
        "a_chain_takes_a_batch_of_planes",
        "a_thousand_frames_leak_nothing",
        "a_hundred_engines_leak_nothing",
    ],
)
def test_promise(programs, exported, case):
    assert programs("api", case, exported / "tiny.json") == b"held\n"


def test_an_engine_works_in_a_fork_that_leaves_its_folder(programs, export_copy):
    assert programs("api", "a_fork_runs_and_closes_an_engine", "tiny.json") == b"held\n"


@pytest.mark.parametrize(
    "case",
    [
        "progress_counts_tiles_and_cancels",
        "a_tile_is_cancelled_on_its_way",
        "every_video_format_stays_inside_its_planes",
    ],
)
def test_a_promise_about_large_pictures(programs, exported, case):
    assert programs("api", case, exported / "tiny.fused.onnx") == b"held\n"


def test_the_table_entries_are_those_of_the_installed_onnxruntime(programs):
    assert programs("abi").decode().strip() == onnxruntime().__version__


def test_the_table_entries_are_those_of_the_oldest_onnxruntime(oldest):
    assert oldest("abi").startswith(b"1.24.")


def test_the_pipe_filters_each_frame(programs, kinds):
    frames, engine = (noise(3, 7, 10, 3) * 255).astype(np.uint8), load(kinds["sr"], backend="cpu")
    done = run(programs.folder / "pnen_pipe", kinds["sr"], 10, 7, stdin=frames.tobytes(), env=programs.env)
    result = np.frombuffer(done.stdout, np.uint8).reshape(3, 21, 30, 3)
    np.testing.assert_allclose(result, np.stack([engine(frame) for frame in frames]).astype(int), atol=1)
    assert done.stderr.count(b"writes 30x21") == 1


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["tiny.json", 4, 4], 1, b"ends inside a frame"),
        (["other.json", 4, 4], 1, b"cannot read other.json"),
        (["tiny.json", 4, 10**30], 1, b"each side must be"),
        (["tiny.json", "4x4", 4], 2, b"usage"),
        (["tiny.json", -4, 4], 2, b"usage"),
        ([], 2, b"usage"),
    ],
)
def test_the_pipe_explains_its_failures(programs, export_copy, arguments, status, words):
    done = run(programs.folder / "pnen_pipe", *arguments, stdin=bytes(47), env=programs.env, status=status)
    assert words in done.stderr and not done.stdout
