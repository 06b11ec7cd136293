"""The dashboard and the page that documents the API."""

import mimetypes
from collections.abc import Awaitable, Callable
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse
from fastapi.staticfiles import StaticFiles

STATIC = Path(__file__).parents[1] / "static"


def install(app: FastAPI) -> None:
    # Windows takes types from its registry, where scripts are often plain text, which no browser runs as a module.
    for extension, kind in ((".js", "text/javascript"), (".css", "text/css"), (".svg", "image/svg+xml")):
        mimetypes.add_type(kind, extension)
    app.mount("/static", StaticFiles(directory=STATIC), name="static")
    for path, name in (("/", "index"), ("/docs", "docs")):
        page = (STATIC / f"{name}.html").read_text(encoding="utf-8").replace("<!-- modules -->", _preloads())
        app.add_route(path, _showing(page), methods=["GET"], name=name, include_in_schema=False)


def _preloads() -> str:
    """Lets a browser fetch all modules at once, instead of one level of imports after another."""
    modules = sorted(file.relative_to(STATIC).as_posix() for file in STATIC.rglob("*.js"))
    return "".join(f'<link rel="modulepreload" href="static/{m}" />' for m in modules if m != "docs.js")


def _showing(page: str) -> Callable[[Request], Awaitable[Response]]:
    async def show(_: Request) -> Response:
        return HTMLResponse(page)

    return show
