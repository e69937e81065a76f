import os
import subprocess
import sys
from importlib.metadata import distribution

import pytest


@pytest.mark.parametrize("command", distribution("pnen").entry_points, ids=lambda command: command.name)
def test_help_imports_nothing_heavy(command):
    blocked = "import sys; sys.modules.update(torch=None, onnxruntime=None, numpy=None)"
    code = f"{blocked}; from {command.module} import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()[1]) == (0, command.name)


def test_a_missing_extra_is_named():
    code = "import sys; sys.modules.update(torch=None); from pnen_export.cli.export import main; sys.exit(main())"
    done = subprocess.run([sys.executable, "-c", code, "--ckpt", "l0"], capture_output=True, text=True)
    assert (
        done.returncode == 1
        and done.stderr == "pnen-export: error: torch is not installed; install pnen with the extra [export]\n"
    )


def test_help_prints_in_an_ascii_locale():
    arguments = [sys.executable, "-m", "pnen_training.cli.evaluate", "--help"]
    done = subprocess.run(arguments, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0 and rb"96\xd796" in done.stdout


@pytest.mark.parametrize("command", distribution("pnen").entry_points, ids=lambda command: command.name)
def test_completion_imports_nothing_heavy(command):
    blocked = "import sys; sys.modules.update(torch=None, onnxruntime=None, numpy=None)"
    variable = f"_{command.name}_COMPLETE".replace("-", "_").upper()
    asking = {variable: "bash_complete", "COMP_WORDS": f"{command.name} --vers", "COMP_CWORD": "1"}
    arguments = [sys.executable, "-c", f"{blocked}; from {command.module} import main; main()"]
    assert b"plain,--version\n" in subprocess.run(arguments, capture_output=True, env=os.environ | asking).stdout


def test_a_completion_script_that_nobody_reads_gives_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [sys.executable, "-m", "pnen_training.cli.evaluate"]
    asking = os.environ | {"_PNEN_EVAL_COMPLETE": "zsh_source"}
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, env=asking)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")
