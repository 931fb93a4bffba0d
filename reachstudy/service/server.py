"""The pages of `reachstudy serve`. It changes no folder, and runs nobody's Python."""

import asyncio
import hmac
import json
import logging
import mimetypes
import re
import secrets
import socket
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from tornado import httpserver, netutil, web

from reachstudy.answers.results import Results
from reachstudy.errors import InputError, ReachstudyError
from reachstudy.nightly.history import history_page, read_history
from reachstudy.pages import render_page
from reachstudy.report.runs import RunText, run_text
from reachstudy.service.products import DOWNLOADS, Products
from reachstudy.service.studies import Lister, find_studies, folder_stamp, opened

log = logging.getLogger("reachstudy")
T = TypeVar("T")
_LOOPBACK = {"127.0.0.1", "localhost", "[::1]"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    "script-src 'unsafe-inline'; connect-src 'self'; form-action 'self'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@dataclass
class Service:
    root: Path
    lister: Lister
    products: Products
    hosts: set[str]
    token: str = field(default_factory=lambda: secrets.token_urlsafe(24))
    # Apart, so that the list and the traces answer while a report is being built.
    listing: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))
    tracing: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))
    building: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))


class _Page(web.RequestHandler):
    def initialize(self, service: Service) -> None:
        self.service = service

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        token = self.request.query_arguments.get("token", [b""])[-1]
        if self.request.host_name not in self.service.hosts or not hmac.compare_digest(
            token, self.service.token.encode()
        ):
            self.set_status(403)
            self.set_header("Content-Type", "text/plain")
            raise web.Finish("Open the address that `reachstudy serve` printed, with its token.\n")

    def link(self, *parts: str) -> str:
        return (
            "/"
            + "/".join(quote(part, safe="", errors="surrogateescape") for part in parts)
            + f"?token={self.service.token}"
        )

    def page(self, template: str, **values: Any) -> None:
        self.finish(
            render_page(template, link=self.link, token=self.service.token, **values).encode(
                errors="replace"
            )
        )

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details.get("exc_info", [None] * 2)[1]
        self.set_status(422 if isinstance(error, ReachstudyError) else status_code)
        text = str(error) if isinstance(error, ReachstudyError) else HTTPStatus(status_code).phrase
        if status_code == 405:  # it comes before the token is looked at
            self.finish(text)
        else:
            self.page("notice.html", text=text)

    def log_exception(self, kind: Any, error: BaseException | None, _: Any) -> None:
        if not isinstance(error, ReachstudyError | web.HTTPError):
            log.warning("%s failed with %r", self.request.path, error)

    async def listing(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self.service.listing.submit(work))

    async def building(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self.service.building.submit(work))

    async def study(self, name: str) -> tuple[Path, object]:
        """Its folder and stamp. A name is looked up, and never joined to a path."""

        def look() -> tuple[Path, object]:
            if not (folder := find_studies(self.service.root).get(name)):
                raise web.HTTPError(404)
            opened(folder, stamp := folder_stamp(folder, self.service.root))
            return folder, stamp

        return await self.listing(look)

    async def send(self, path: Path) -> None:
        kind = mimetypes.guess_type(path.name)[0] or "text/plain"
        self.set_header(
            "Content-Type", f"{kind}; charset=utf-8" if kind.startswith("text") else kind
        )
        with path.open("rb") as file:
            while piece := file.read(2**20):
                self.write(piece)
                await self.flush()


class _Missing(_Page):
    def get(self) -> None:
        raise web.HTTPError(404)


class _List(_Page):
    async def get(self) -> None:
        self.page(
            "studies.html",
            root=self.service.root.name,
            studies=await self.listing(self.service.lister.briefs),
        )


class _Api(_Page):
    async def get(self) -> None:
        self.set_header("Content-Type", "application/json")
        self.finish(json.dumps(await self.listing(self.service.lister.briefs)))


class _Study(_Page):
    async def get(self, name: str) -> None:
        folder, _ = await self.study(name)
        brief = await self.listing(lambda: self.service.lister.brief(name, folder))
        self.page("study.html", study=brief, downloads=list(DOWNLOADS))


class _Report(_Page):
    async def get(self, name: str, file: str) -> None:
        folder, stamp = await self.study(name)
        report = await self.building(
            lambda: self.service.products.get(folder, stamp, "report", file != "index.html")
        )
        if not (path := report / file).is_file():
            raise web.HTTPError(404)
        if path.suffix != ".html":
            return await self.send(path)
        # Users' text has its quotes escaped, so it cannot pass for a link.
        text = re.sub(
            r'(<a href="[\w./-]+)"', rf'\1?token={self.service.token}"', path.read_text("utf-8")
        )
        way_back = render_page("way-back.html", link=self.link, name=name)
        self.finish(text.replace("<body>", f"<body>{way_back}", 1))


class _Download(_Page):
    async def get(self, name: str, file: str) -> None:
        folder, stamp = await self.study(name)
        if file not in DOWNLOADS:
            raise web.HTTPError(404)
        path = await self.building(lambda: self.service.products.get(folder, stamp, file))
        self.set_header("Content-Disposition", f'attachment; filename="{file}"')
        await self.send(path)


class _History(_Page):
    async def get(self, name: str) -> None:
        path = self.service.lister.history((await self.study(name))[0])
        if not (entries := path and list(read_history(path.parent))):
            raise InputError("This study has no checks yet; `reachstudy schedule` sets them up.")
        way_back = render_page("way-back.html", link=self.link, name=name)
        self.finish(history_page(entries).replace("<body>", f"<body>{way_back}", 1))


class _Run(_Page):
    async def get(self, name: str) -> None:
        from reachstudy.nightly.retrace import run_and_trace

        (folder, _), given = await self.study(name), self.get_query_argument("id", "").lstrip("'")
        if given and not (
            given.isascii() and given.isdigit() and len(given) < 20 and int(given) < 2**63
        ):
            raise InputError("A run's id is a whole number; take one from the report.")

        def look() -> RunText:
            results = Results(folder)
            return run_text(
                results, *run_and_trace(results, int(given) if given else None, may_run_code=False)
            )

        self.page(
            "run.html", name=name, run=await asyncio.wrap_future(self.service.tracing.submit(look))
        )


_STUDY = r"/studies/([^/]+)"
_ROUTES: dict[str, type[_Page]] = {
    r"/": _List,
    r"/api/studies": _Api,
    _STUDY: _Study,
    _STUDY + r"/report/(index\.html|(?:tables|figures|pages)/[\w-]+\.\w+)": _Report,
    _STUDY + r"/download/([\w.]+)": _Download,
    _STUDY + r"/history": _History,
    _STUDY + r"/run": _Run,
    r".*": _Missing,
}


async def serve(
    root: Path, host: str, port: int, names: list[str], announce: Callable[[str], None]
) -> None:
    """Until it is cancelled. `names` are those that browsers may know this machine by."""
    try:
        sockets = netutil.bind_sockets(port, host)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error.strerror}; give another --port"
        ) from None
    shown = (
        socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    )
    with tempfile.TemporaryDirectory(prefix="reachstudy-serve-") as scratch:
        hosts = {name.lower() for name in (*_LOOPBACK, shown, *names)}
        service = Service(
            root.resolve(), Lister(root.resolve(), is_confined=True), Products(Path(scratch)), hosts
        )
        routes: Any = [(route, page, {"service": service}) for route, page in _ROUTES.items()]
        # The usual log would hold the token.
        httpserver.HTTPServer(web.Application(routes, log_function=lambda _: None)).add_sockets(
            sockets
        )
        await asyncio.wrap_future(service.listing.submit(service.lister.briefs))
        announce(f"http://{shown}:{sockets[0].getsockname()[1]}/?token={service.token}")
        await asyncio.Event().wait()
