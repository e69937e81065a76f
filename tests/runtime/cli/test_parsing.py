import click
import pytest

from pnen_runtime import __version__
from pnen_runtime.cli import console
from pnen_runtime.cli.parsing import command, exclusive, group, option
from pnen_runtime.cli.values import MODEL, POSITIVE

SEEN = []


@command("demo", "examples:\n  demo l0    runs it")
@click.argument("model", type=MODEL, required=False)
@option("-o", "--output")
@option("--fast", is_flag=True, default=None)
@option("--range", type=float, nargs=2)
@group("model")("--scales", type=click.Choice((2, 4, 8)), many=True)
@group("model")("--width", type=POSITIVE)
def demo(args):
    """Shows the plumbing."""
    exclusive({"--fast": args.fast, "--width": args.width})
    SEEN.append({name: value for name, value in vars(args).items() if value is not None})
    return 3


@pytest.mark.parametrize(
    ("line", "parsed"),
    [
        ("", {}),
        ("l0 --scales 2 4 --fast", {"model": "l0", "scales": [2, 4], "fast": True}),
        ("--scales=2 l0", {"model": "l0", "scales": [2]}),
        ("--scales 2 4 --scales 8 -- -x", {"model": "-x", "scales": [2, 4, 8]}),
        ("--range -1e3 -5 -o -", {"range": (-1000, -5), "output": "-"}),
        ("--output=a=b", {"output": "a=b"}),
        ("-oa --output=--fast", {"output": "--fast"}),
    ],
)
def test_the_function_gets_the_values_and_gives_the_status(line, parsed):
    assert console.invoke(demo, line.split()) == 3
    assert SEEN.pop() == parsed


@pytest.mark.parametrize("line", ["--scales", "--scales 3", "-o --fast", "--width 0", "--fas", "--fast --width 1"])
def test_wrong_usage_is_two_lines_on_stderr(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        console.invoke(demo, line.split())
    out, err = capsys.readouterr()
    usage, error = err.splitlines()
    assert out == "" and usage.startswith("usage: demo") and error.startswith("demo: error: ")
    assert line.split()[0] in error


@pytest.mark.parametrize(
    ("flag", "text"),
    [("-h", "\nmodel:\n  --scales [2|4|8]..."), ("--help", "\n  demo l0    runs it"), ("--version", __version__)],
)
def test_help_and_version_go_to_stdout(flag, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        console.invoke(demo, [flag])
    assert text in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("demo --sc", ["plain,--scales"]),
        ("demo --scales 2 4", ["plain,4"]),
        ("demo --fast wm", ["plain,wmf", "plain,wmf.plan"]),
        ("demo out/", ["file,out/"]),
    ],
)
def test_the_shell_is_offered_flags_choices_and_models(line, offered, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wmf.plan").touch()
    for name, value in {"_DEMO_COMPLETE": "bash_complete", "COMP_WORDS": line, "COMP_CWORD": line.count(" ")}.items():
        monkeypatch.setenv(name, str(value))
    assert console.invoke(demo, []) == 0
    assert set(offered) <= set(capsys.readouterr().out.split())
