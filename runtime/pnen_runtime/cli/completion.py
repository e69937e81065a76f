"""Answers to the shell's Tab key."""

from click.shell_completion import CompletionItem, get_completion_class

from .parsing import Command, is_value


def complete(command: Command, variable: str, instruction: str) -> int:
    """Follow click's protocol: SHELL_source prints the script that the shell loads, which asks by SHELL_complete."""
    shell, _, action = instruction.partition("_")
    base = get_completion_class(shell)
    if base is None or action not in ("source", "complete"):
        return 1

    class Completer(base):  # type: ignore[valid-type,misc]
        def get_completions(self, args: list[str], incomplete: str) -> list[CompletionItem]:
            flag = next((word for word in reversed(args) if not is_value(word)), "")
            if getattr(command.option_named(flag), "many", False) and args[-1] != flag:
                args = [*args, flag]  # the list goes on
            return super().get_completions(args, incomplete)

    completer = Completer(command, {}, command.name, variable)
    print(completer.source() if action == "source" else completer.complete(), flush=True)
    return 0
