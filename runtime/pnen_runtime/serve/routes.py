"""The service as an ASGI application."""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from prometheus_client.exposition import choose_encoder
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from ..batch.models import Models
from ..exports.shipped import PHOTO
from ..version import __version__
from . import pictures, tensors
from .access import Access
from .gateway import Gateway
from .limits import Limits
from .metrics import Metrics
from .queueing import Queue
from .replies import Reply
from .served import Served

_FOLDER = Path(__file__).parent / "page"
_PAGE = {
    "/": (_FOLDER / "index.html", "text/html; charset=utf-8"),
    "/page.css": (_FOLDER / "page.css", "text/css; charset=utf-8"),
    "/page.js": (_FOLDER / "page.js", "text/javascript; charset=utf-8"),
    "/viewer.js": (_FOLDER / "viewer.js", "text/javascript; charset=utf-8"),
    "/icon.svg": (_FOLDER / "icon.svg", "image/svg+xml"),
    "/sample.jpg": (PHOTO, "image/jpeg"),
}
"""These hold nothing of the server's own, and a browser cannot send a token for them."""
_HEALTH = ("/v2/health/live", "/v2/health/ready")


def application(served: Served, jobs: Mapping[str, str], limits: Limits, access: Access) -> ASGIApp:
    """`jobs` says what models are for, by their names."""
    queue = Queue(limits)
    metrics = Metrics(served, queue)

    def named(request: Request) -> tuple[str, Models]:
        if request.path_params.get("version", tensors.VERSION) != tensors.VERSION:
            raise HTTPException(404, f"each model has only version {tensors.VERSION}")
        return request.path_params["model"], served.find(request.path_params["model"])

    def picture(request: Request) -> ASGIApp:
        models, query = named(request)[1], dict(request.query_params)
        pictures.options_of(query, models)  # before the body is sent
        return partial(queue.answer, partial(pictures.process, models, query))

    def tensor(request: Request) -> ASGIApp:
        return partial(queue.answer, partial(tensors.infer, *named(request), request.headers.get(tensors.JSON_LENGTH)))

    def progress(request: Request) -> Response:
        task = queue.task_of(request.path_params["id"])
        done, total = (task and task.progress) or (None, None)
        return JSONResponse({"done": done, "total": total})

    def scrape(request: Request) -> Response:
        encode, media_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(metrics.registry), media_type=media_type)

    listing = {"models": [served.described(name) | {"job": jobs.get(name)} for name in served.named]}
    server = {"name": "pnen", "version": __version__, "extensions": ["binary_tensor_data"]}
    routes = [
        *(_route(path, _always(Reply([file.read_bytes()], kind))) for path, (file, kind) in _PAGE.items()),
        *(_route(path, _always(JSONResponse({path.rpartition("/")[2]: True}))) for path in _HEALTH),
        Route("/metrics", scrape),  # in a thread, since an engine that is loading keeps its facts locked
        _route("/v1", _always(JSONResponse(listing))),
        _route("/v1/{model}", picture, "POST"),
        _route("/preview", _always(partial(queue.answer, pictures.preview)), "POST"),
        _route("/progress/{id}", progress),
        _route("/v2", _always(JSONResponse(server))),
    ]
    for model in ("/v2/models/{model}", "/v2/models/{model}/versions/{version}"):
        routes += [
            _route(model, lambda request: JSONResponse(tensors.metadata(*named(request)))),
            _route(f"{model}/config", lambda request: JSONResponse(tensors.config(*named(request)))),
            _route(f"{model}/ready", lambda request: JSONResponse({"name": named(request)[0], "ready": True})),
            _route(f"{model}/infer", tensor, "POST"),
        ]
    router = Router(routes, redirect_slashes=False, default=_unknown)

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        scope["app"] = router  # with one, Starlette raises its own refusals too
        await router(scope, receive, send)

    return Gateway(app, access, {*_PAGE, *_HEALTH}, metrics)


def _route(path: str, choose: Callable[[Request], ASGIApp], method: str = "GET") -> Route:
    async def endpoint(request: Request) -> ASGIApp:
        return choose(request)

    return Route(path, endpoint, methods=[method])


def _always(answer: ASGIApp) -> Callable[[Request], ASGIApp]:
    return lambda request: answer


def _unknown(*request: Any) -> Awaitable[None]:
    raise HTTPException(404, "no such route; POST a picture to /v1/MODEL, and GET /v1 for the models")
