import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tiny import lively

from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image, write_image
from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_training.checkpoint import read_checkpoint, save_checkpoint, write_checkpoint
from pnen_training.cli import train as command_line
from pnen_training.cli.train import main
from pnen_training.data.batches import Patches
from pnen_training.data.pairs import Pair
from pnen_training.data.tasks import Task
from pnen_training.evaluation.predictors import predictor, run_model
from pnen_training.evaluation.scoring import evaluate, mean_score
from pnen_training.loop import monitor, optimizers, pacing, trainer
from pnen_training.loop.learner import Learner
from pnen_training.loop.request import Request
from pnen_training.loop.run import prepare
from pnen_training.recipe import default_recipe

TINY = ["--width", "16", "--blocks", "1", "--patch", "32", "--device", "cpu", "--fp32"]


@pytest.fixture
def command(photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *more, task="denoise", data=photos: [
        "--task",
        task,
        "--data",
        str(data),
        *TINY,
        "-o",
        "a.pt",
        *map(str, more),
    ]


def last_weights(path):
    return read_checkpoint(path).resume["weights"]


def same(a, b):
    return all(torch.equal(a[name], b[name]) for name in a)


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_training_improves_validation_and_logs_curves_and_pictures(command, recipe):
    assert main(command("--steps", 40, "--recipe", recipe)) == 0
    history = read_checkpoint("a.pt").history
    assert history["validation_psnr"] > history["initial_psnr"] + 3
    tags = EventAccumulator("a.logs").Reload().Tags()
    assert {"train/loss", "validation/psnr"} <= set(tags["scalars"]) and tags["images"]


@pytest.mark.parametrize(
    ("task", "options", "stored"),
    [
        ("l0", ["--lam", 0.01], {"lam": 0.01}),
        ("wmf", [], {"radius": 10}),
        ("sd", ["--iterations", 2], {"iterations": 2}),
        ("sr", ["--scale", 4], {"scale": 4}),
        ("dejpeg", ["--quality", 30], {"quality": 30}),
        ("enlarge", [], {"scale": 2}),
        ("denoise", ["--sigma", 15, "--channels", 3], {"sigma": 15}),
    ],
)
def test_each_task_trains_and_records_its_options(command, task, options, stored):
    assert main(command("--steps", 2, *options, task=task)) == 0
    checkpoint = read_checkpoint("a.pt")
    assert checkpoint.task.name == task and stored.items() <= checkpoint.task.options.items()


def test_a_seed_fixes_the_result(command):
    for name, seed in (("a.pt", 1), ("b.pt", 1), ("c.pt", 2)):
        assert main(command("--steps", 3, "--seed", seed, "-o", name)) == 0
    assert same(last_weights("a.pt"), last_weights("b.pt")) and not same(last_weights("a.pt"), last_weights("c.pt"))


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_an_interrupted_run_resumes_to_the_very_same_weights(command, monkeypatch, recipe):
    flags = ("--steps", 8, "--recipe", recipe, "--preset", "released")
    assert main(command(*flags, "-o", "whole.pt")) == 0
    draw = Patches.batch

    def interrupted(self, step, rank):
        if step == 3:
            signal.raise_signal(signal.SIGINT)
        return draw(self, step, rank)

    monkeypatch.setattr(Patches, "batch", interrupted)
    assert main(command(*flags)) == 130
    assert read_checkpoint("a.pt").resume["step"] == 4
    assert main(command(*flags, "--resume")) == 0
    assert same(last_weights("a.pt"), last_weights("whole.pt"))


@pytest.fixture
def clock(monkeypatch):
    """A step takes a second, and nothing else takes time."""
    now, take = [0.0], Learner.take

    def timed(self, step, *more):
        now[0] += 1
        if step == 4 and not Path("a.pt").exists() and Path("whole.pt").exists():
            signal.raise_signal(signal.SIGINT)
        return take(self, step, *more)

    monkeypatch.setattr(Learner, "take", timed)
    monkeypatch.setattr(pacing, "monotonic", lambda: now[0])
    for module in command_line, monitor:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0]))
    return now


def test_minutes_hold_the_whole_schedule_and_resume_exactly(command, clock):
    flags = ("--minutes", 16 / 60, "--patch", 56)
    assert main(command(*flags, "-o", "whole.pt")) == 0
    assert clock == [16]
    rates = [event.value for event in EventAccumulator("whole.logs").Reload().Scalars("train/learning_rate")]
    assert len(rates) == 16 and rates[-1] < max(rates) / 10
    assert main(command(*flags)) == 130 and main(command("--patch", 56, "--resume")) == 0
    assert clock == [32] and same(last_weights("a.pt"), last_weights("whole.pt"))


def test_a_run_of_steps_can_be_finished_against_the_clock_and_the_other_way(command, clock):
    assert main(command("--steps", 2)) == main(command("--minutes", 4 / 60, "--resume")) == 0
    assert read_checkpoint("a.pt").resume["step"] == 4  # the two seconds that it has had count
    assert main(command("--steps", 7, "--resume")) == 0 and read_checkpoint("a.pt").resume["step"] == 7


def test_a_worker_that_raises_ends_the_command(command, tmp_path):
    script = "import sys; from pnen_training.cli.train import main; from pnen_training.data.batches import Patches; "
    script += "Patches.batch = lambda *_, **__: 1 / 0; sys.exit(main(sys.argv[1:]))"
    arguments = [sys.executable, "-c", script, *command("--workers", 2)]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr


@pytest.mark.parametrize("fails_at", [0, 3])
def test_a_log_that_cannot_be_written_costs_one_notice_and_not_the_run(command, capsys, monkeypatch, fails_at):
    draw = Patches.batch

    def blocking(self, step, rank):
        if step == fails_at:
            shutil.rmtree("a.logs")
            Path("a.logs").touch()
        return draw(self, step, rank)

    monkeypatch.setattr(Patches, "batch", blocking) if fails_at else Path("a.logs").touch()
    assert main(command("--steps", 5)) == 0 and read_checkpoint("a.pt").resume["step"] == 5
    assert capsys.readouterr().err.count("without a log, as a.logs cannot be written") == 1


def test_a_killed_run_resumes(command):
    arguments = [sys.executable, "-m", "pnen_training.cli.train", *command("--steps", 10**6, "--save-every", 1)]
    with subprocess.Popen(arguments) as process:
        while not Path("a.pt").exists() and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    step = read_checkpoint("a.pt").resume["step"]
    assert main(command("--steps", step + 2, "--resume")) == 0
    assert read_checkpoint("a.pt").resume["step"] == step + 2


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ([], "exists"),
        (["--overwrite", "--lr", 1e6], "diverged"),
        (["--overwrite", "--lr", 0.3], "diverged"),
        (["--resume", "--lr", 1e6], "diverged"),
        (["--resume", "--sigma", 50], "was trained for denoise (sigma=30)"),
        (["--resume", "--arch", "rdn"], "another model"),
    ],
)
def test_a_good_checkpoint_is_never_replaced_by_mistake(command, capsys, more, message):
    assert main(command("--steps", 2)) == 0
    before = Path("a.pt").read_bytes()
    assert main(command("--steps", 8, *more)) == 1
    assert message in capsys.readouterr().err
    assert Path("a.pt").read_bytes() == before


def test_fine_tuning_starts_from_the_given_weights(command, photos):
    assert main(command("--steps", 10)) == 0
    assert (
        main(["--task", "denoise", "--data", str(photos), "--init", "a.pt", "--steps", "1", "--fp32", "-o", "b.pt"])
        == 0
    )
    assert read_checkpoint("b.pt").history["initial_psnr"] == pytest.approx(
        read_checkpoint("a.pt").history["validation_psnr"]
    )


def test_unusable_images_are_named_and_the_rest_train(command, photos, capsys):
    shutil.copytree(photos, "mixed")
    Path("mixed/cut.png").write_bytes(Path("mixed/0.png").read_bytes()[:300])
    write_image("mixed/stamp.png", np.zeros((9, 50, 3), np.uint8))
    assert main(command("--steps", 1, data="mixed")) == 0
    notices = capsys.readouterr().err
    assert "cut.png" in notices and "stamp.png is 50×9" in notices


def test_an_empty_folder_stops_the_run(command, capsys):
    Path("empty").mkdir()
    assert main(command(data="empty")) == 1
    assert "empty holds no images" in capsys.readouterr().err and list(Path().iterdir()) == [Path("empty")]


@pytest.fixture
def pairs(command, photos):
    for path in shutil.copytree(photos, Path("pairs/input")).iterdir():
        write_image(f"pairs/target/{path.stem}.bmp", read_image(path).pixels.repeat(2, 0).repeat(2, 1))
    return command("--steps", 2, task="pairs", data="pairs")


def test_pairs_match_by_name_and_set_the_scale(pairs):
    assert main(pairs) == 0
    assert read_checkpoint("a.pt").model.config.scale == 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: Path("pairs/target/3.bmp").unlink(), "no partner: pairs/input/3.png"),
        (lambda: write_image("pairs/target/3.bmp", np.zeros((70, 80, 3), np.uint8)), "3.bmp is 80×70"),
    ],
)
def test_unmatched_pairs_stop_the_run(pairs, capsys, damage, message):
    damage()
    assert main(pairs) == 1
    assert message in capsys.readouterr().err and not Path("a.pt").exists()


@pytest.mark.parametrize(
    "more",
    [
        ["--kappa", 2],
        ["--sigma", -1],
        ["--block", "none", "--scales", 2],
        ["--steps", 0],
        ["--patch", 4],
        ["--minutes", 0],
        ["--minutes", 1, "--steps", 1],
    ],
)
def test_wrong_usage_exits_with_2(command, more):
    with pytest.raises(SystemExit) as exit_:
        main(command(*more))
    assert exit_.value.code == 2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_mixed_precision_learns(command, monkeypatch, dtype):
    monkeypatch.setattr(trainer, "fastest_dtype", lambda device: dtype)
    assert main([flag for flag in command("--steps", 12, "--width", 4) if flag != "--fp32"]) == 0
    history = read_checkpoint("a.pt").history
    assert history["validation_psnr"] > history["initial_psnr"] + 0.2


def test_two_ranks_train_as_one_process_does_on_both_their_batches(command, monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags = ("--steps", 3, "--recipe", "paper", "--batch", 2, "--task", "l0")
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
    ]
    arguments = [*torchrun, f"--master-port={port}", "-m", "pnen_training.cli.train", *command(*flags)]
    done = subprocess.run(
        arguments, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("on validation") == 1 and "FutureWarning" not in done.stderr

    draw = Patches.batch
    monkeypatch.setattr(
        Patches,
        "batch",
        lambda self, step, rank: map(torch.cat, zip(draw(self, step, 0), draw(self, step, 1), strict=True)),
    )
    assert main(command(*flags, "-o", "one.pt")) == 0
    torch.testing.assert_close(
        last_weights("a.pt")["entry.weight"], last_weights("one.pt")["entry.weight"], atol=2e-5, rtol=0
    )


def test_ranks_share_out_the_filters_targets(tmp_path):
    (script := tmp_path / "share.py").write_text("""
import sys, torch, torch.distributed as dist
from pnen_training.devices import Team
rank, done = int(sys.argv[1]), []
dist.init_process_group("gloo", sys.argv[2], rank=rank, world_size=2)
work = lambda jobs: (done.append(job) or job * job for job in jobs)
print(list(Team(torch.device("cpu"), rank, 2).share_out(work, [1, 2, 3, 4, 5])), done)
dist.destroy_process_group()
""")
    options = {"env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, "stdout": subprocess.PIPE, "text": True}
    ranks = [subprocess.Popen([sys.executable, script, r, (tmp_path / "meet").as_uri()], **options) for r in "01"]
    assert [rank.communicate(timeout=300)[0].splitlines()[-1] for rank in ranks] == [
        "[1, 4, 9, 16, 25] [1, 3, 5]",
        "[1, 4, 9, 16, 25] [2, 4]",
    ]


def test_the_papers_rate_halves_on_a_plateau_down_to_a_fifth(monkeypatch):
    monkeypatch.setattr(optimizers, "PLATEAU_STEPS", 2)
    optimizer, rates = optimizers.new_optimizer(lively(), default_recipe("paper", "l0", 1, None)), []
    for step in range(100):
        optimizer.note(step, loss=1.0)
        rates.append(optimizer.lr)
    assert list(dict.fromkeys(rates)) == pytest.approx([5e-4, 2.5e-4, 1.25e-4, 1e-4])


def test_patches_take_all_eight_symmetries_with_their_targets():
    image = np.arange(16, dtype=np.uint8).reshape(4, 4, 1)
    recipe = replace(default_recipe("paper", "pairs", 1, None), patch=8, batch=200)
    inputs, targets = Patches([Pair(Path(), image, image.repeat(2, 0).repeat(2, 1))], Task("pairs"), recipe, 0).batch(
        0, 0
    )
    assert len(inputs.unique(dim=0)) == 8
    assert torch.equal(targets[:, :, ::2, ::2], inputs)


@pytest.mark.parametrize("rate", ["0.001", "0.1"])
def test_fine_tuning_that_only_does_harm_keeps_the_given_weights(command, photos, capsys, rate):
    assert main(command("--steps", 60)) == 0
    good = read_checkpoint("a.pt").model.state_dict()
    flags = ["--init", "a.pt", "--overwrite", "--steps", "1", "--lr", rate, "--fp32", "-o", "a.pt"]
    assert main(["--task", "denoise", "--data", str(photos), *flags]) == 0
    assert same(read_checkpoint("a.pt").model.state_dict(), good) and "are kept" in capsys.readouterr().err


def test_resuming_the_papers_recipe_takes_a_new_rate(command):
    assert main(command("--steps", 1, "--recipe", "paper")) == 0
    assert main(command("--steps", 2, "--resume", "--lr", 1e-6)) == 0
    assert read_checkpoint("a.pt").resume["optimizer"]["adam"]["param_groups"][0]["lr"] == pytest.approx(1e-6)


def test_targets_that_are_the_inputs_again_are_refused(command, photos, capsys):
    for path in photos.iterdir():
        write_image(f"copies/{path.stem}.bmp", read_image(path).pixels)
    assert main(command("--targets", "copies", task="pairs")) == 1
    assert "nothing to learn" in capsys.readouterr().err


@pytest.mark.parametrize("task", ["denoise-blind", "l0"])
def test_fine_tuning_on_pairs_keeps_the_strength(photos, tmp_path, task):
    for path in photos.iterdir():
        write_image(tmp_path / "darker" / path.name, read_image(path).pixels // 2)
    save_checkpoint(lively("unet-pnb"), path := tmp_path / "a.pt", task)
    flags = ["--task", "pairs", "--data", photos, "--targets", tmp_path / "darker", "--steps", 1, "--batch", 2]
    for _ in range(2):
        assert main(list(map(str, [*flags, "--init", path, "-o", path, "--overwrite"]))) == 0
        assert read_checkpoint(path).task.strength == Task(task).strength
    assert main(list(map(str, [*flags, "-o", path, "--resume", "--steps", 2]))) == 0
    assert bool(read_checkpoint(path).history["recipe"]["stronger_share"]) == (task == "denoise-blind")


def test_unusable_pairs_are_named_even_if_they_come_first(pairs, capsys):
    Path("pairs/input/0.png").write_text("?")
    Path("pairs/input/1.png").unlink()
    tifffile.imwrite("pairs/input/1.tif", np.full((64, 80), np.nan, np.float32))
    assert main(pairs) == 0
    assert "0.png" in (notices := capsys.readouterr().err) and "1.tif holds NaN" in notices


@pytest.mark.parametrize(
    ("task", "more"), [("l0", ["--strengths", 0.5, 2]), ("denoise-blind", []), ("sr", ["--scale", 2]), ("denoise", [])]
)
def test_the_u_trains_and_resumes(command, photos, task, more):
    arguments = [word for word in command("--arch", "unet-pnb", *more, task=task) if word != "--fp32"]
    assert main([*arguments, "--steps", "2"]) == 0
    assert main([*arguments, "--steps", "40", "--resume"]) == 0
    checkpoint = read_checkpoint("a.pt")
    checkpoint.model.load_state_dict(checkpoint.resume["weights"])
    predictors, channels = {"u": predictor(checkpoint.model, "window")}, checkpoint.model.config.channels
    scored = Task(known) if (known := checkpoint.task.kind.scored_as) else checkpoint.task
    untouched, trained = map(mean_score, evaluate(predictors, scored, photos, channels=channels).values())
    assert checkpoint.history["images"] == 5 and trained.psnr > untouched.psnr + 0.1


def test_a_u_needs_no_small_patches_for_a_task_that_it_knows(photos, tmp_path):
    save_checkpoint(lively("unet-pnb"), start := tmp_path / "start.pt", "denoise-blind")
    known, new = (
        prepare(Request(task, (photos,), tmp_path / "a.pt", init=str(start))).recipe
        for task in ("denoise-blind", "denoise")
    )
    assert known.at(0) == known and new.early_share > 0


def test_a_fine_tuned_u_still_keeps_a_plain_colour(photos, tmp_path):
    save_checkpoint(lively("unet-pnb"), start := tmp_path / "start.pt", "l0")
    flags = ["--task", "l0", "--data", photos, "--init", start, "--steps", 10, "-o", tmp_path / "a.pt"]
    assert main(list(map(str, flags))) == 0
    checkpoint, plain = read_checkpoint(tmp_path / "a.pt"), np.full((70, 90, 3), (1, 0, 0.8), np.float32)
    assert checkpoint.history["step"] == 10
    assert np.abs(run_model(checkpoint.model, plain) - plain).max() * 255 < 0.05


def test_validation_sees_a_whole_picture(command):
    image = read_image(PHOTO).pixels
    write_image("large/photo.png", image)
    assert main(command("--steps", 1, "--channels", 3, data="large")) == 0
    checkpoint, clean = read_checkpoint("a.pt"), to_float(image)
    result = run_model(checkpoint.model, checkpoint.task.add_noise(clean, np.random.default_rng(0)))
    assert checkpoint.history["validation_psnr"] == pytest.approx(psnr(result.clip(0, 1), clean), abs=1e-3)


def test_a_resumed_run_scores_its_best_weights_anew(command):
    assert main(command("--steps", 2)) == 0
    checkpoint = read_checkpoint("a.pt")
    checkpoint.history["validation_psnr"] += 5  # as on easier pictures
    write_checkpoint(Path("a.pt"), checkpoint)
    assert main(command("--steps", 10, "--resume")) == 0
    assert read_checkpoint("a.pt").history["step"] == 10


def test_several_folders_train_together(command, photos, tmp_path):
    assert main(command("--steps", 1, "--data", photos, shutil.copytree(photos, tmp_path / "more"), photos)) == 0
    assert read_checkpoint("a.pt").history["images"] == 11


@pytest.mark.parametrize(
    ("task", "more", "message"),
    [
        ("sr", ["--strengths", 0.5, 2], "cannot be trained for other strengths"),
        ("l0", ["--strengths", 2, 8], "LOW from 0.25 to 1"),
        ("l0", ["--units", 1, 2], "belong to unet-pnb"),
    ],
)
def test_options_that_do_not_suit_the_model_are_named(command, capsys, task, more, message):
    with pytest.raises(SystemExit, match="2"):
        main(command(*more, task=task))
    assert message in capsys.readouterr().err


def test_fine_tuning_to_another_scale_keeps_the_body(photos, tmp_path):
    save_checkpoint(before := lively("unet-pnb", scale=2), tmp_path / "two.pt", "sr", scale=2)
    request = Request("sr", (photos,), tmp_path / "three.pt", task_options={"scale": 3}, init=str(tmp_path / "two.pt"))
    after = prepare(request).start.model
    assert after(torch.zeros(1, 3, 5, 7)).shape == (1, 3, 15, 21)
    assert same(after.decode.state_dict(), before.decode.state_dict())


def test_fine_tuning_to_another_size_resumes_with_the_same_flags(photos, tmp_path, capsys):
    save_checkpoint(lively("unet-pnb"), start := tmp_path / "start.pt", "denoise-blind")
    flags = ["--task", "denoise-blind", "--data", photos, "--init", start, "--batch", 1, "-o", tmp_path / "a.pt"]
    for more in (["--steps", 1], ["--steps", 2, "--resume"]):
        assert main(list(map(str, [*flags, "--units", 1, 0, 2, *more]))) == 0
    checkpoint = read_checkpoint(tmp_path / "a.pt")
    assert checkpoint.model.config.units == (1, 0, 2) and checkpoint.model.config.width == 16
    assert checkpoint.resume["step"] == 2
    assert main(list(map(str, [*flags, "--units", 1, 1, 2, "--steps", 3, "--resume"]))) == 1
    assert "holds another model" in capsys.readouterr().err
