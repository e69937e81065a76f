"""The `pnen-serve` command."""

import os
import sys
from collections.abc import Sequence

import click
from click import UsageError

from ..serve.limits import MIB, Limits
from . import console
from .catalogue import model_list, models_by_job
from .console import log
from .engine_flags import choices_of, engine_flags
from .parsing import Arguments, command, group
from .stopping import STOP_SIGNALS
from .values import MODEL, POSITIVE, Value, seconds

EVERYDAY = ("denoise", "dejpeg", "enlarge2", "enlarge4", "l0", "l0-tiny", "wmf", "sd")

_EXAMPLES = f"""models:
{model_list()}

examples:
  pnen-serve                                    then open http://127.0.0.1:8000
  pnen-serve denoise mine.json --port 9000
  PNEN_TOKEN=... pnen-serve --host 0.0.0.0
  curl -f --data-binary @photo.jpg 'http://127.0.0.1:8000/v1/denoise,enlarge2?width=3000' -o large.jpg"""

_HINTS = {
    "--token": "the token comes from the variable PNEN_TOKEN, since other users can read a command line",
    "--engine": "name the models without a flag, as in pnen-serve denoise l0",
}


def main(argv: Sequence[str] | None = None) -> int:
    return console.invoke(_serve, argv)


_access, _limits = group("access"), group("limits")


@command("pnen-serve", _EXAMPLES, usage="[MODEL...] [--host ADDRESS] [--port N] [options]", hints=_HINTS)
@click.argument("models", nargs=-1, type=MODEL, metavar="MODEL")
@_access("--host", default="127.0.0.1", metavar="ADDRESS", help="others need PNEN_TOKEN (default: 127.0.0.1)")
@_access("--port", type=click.IntRange(0, 65535), default=8000, metavar="N", help="0 is any free one (default: 8000)")
@_access("--no-token", is_flag=True, help="let all who can reach --host use it")
@_access("--allow-host", multiple=True, metavar="NAME", help="without a token: a name that it has, as behind a proxy")
@_limits("--max-body", type=POSITIVE, default=Limits.body // MIB, metavar="MIB", help=f"default: {Limits.body // MIB}")
@_limits(
    "--max-pixels",
    type=POSITIVE,
    default=Limits.pixels,
    metavar="N",
    help=f"of an input; a result may have twice as many (default: {Limits.pixels})",
)
@_limits(
    "--queue", type=POSITIVE, default=Limits.queue, metavar="N", help=f"requests at once (default: {Limits.queue})"
)
@_limits(
    "--timeout",
    type=Value(seconds),
    default=Limits.seconds,
    metavar="TIME",
    help=f"for a request, in seconds (default: {Limits.seconds})",
)
@engine_flags
def _serve(args: Arguments) -> int:
    """Serve each MODEL over HTTP, with a page to try them. A MODEL is whatever pnen-infer's --engine takes. With none,
    it serves denoise, dejpeg, enlarge2, enlarge4, l0, l0-tiny, wmf and sd."""
    from ..serve.access import Access, name_in
    from ..serve.routes import application
    from ..serve.running import Address, serve_until, server_for, url_of
    from ..serve.served import Served

    address, token = Address.of(args.host, args.port), os.fsencode(os.environ.get("PNEN_TOKEN", "").strip())
    if not (address.is_loopback or token or args.no_token):
        raise UsageError(f"others can reach --host {args.host}: set PNEN_TOKEN, or let them all in with --no-token")
    if token and args.no_token:
        raise UsageError("--no-token is not allowed while PNEN_TOKEN is set")
    if not args.timeout:
        raise UsageError("--timeout must be more than 0")
    own = {name_in(args.host)} - {"localhost", address.where[0]}
    hosts = frozenset(filter(None, own | {name_in(name.rpartition("://")[2]) for name in args.allow_host}))
    access = Access(token, hosts, not address.is_loopback)
    limits = Limits(args.max_body * MIB, args.max_pixels, args.queue, args.timeout)
    jobs = {name: job for job, names in models_by_job().items() for name in names}
    with address.listen() as listener:
        served = Served(args.models or EVERYDAY, choices_of(args))
        server = server_for(application(served, jobs, limits, access), limits)
        log.info("serving %s%s", ", ".join(served.named), " to those with the token" if token else "")
        print(url_of(listener), flush=True)
        serve_until(STOP_SIGNALS, server, listener)
    return 0


if __name__ == "__main__":
    sys.exit(main())
