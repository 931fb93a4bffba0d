"""The report's page, kept under 5 MB."""

import base64
import gzip
import json
from pathlib import Path

from reachstudy.answers.results import Results
from reachstudy.pages import render_page
from reachstudy.report.section import MARK, Section
from reachstudy.report.style import Styles

_MOST_BYTES = 4_800_000
_MOST_VIEWS = 64  # on one page


def write_pages(results: Results, sections: list[Section], styles: Styles, folder: Path) -> Path:
    """With very many problems, the first page has the pooled views, and each problem its own."""
    is_split = len(sections) > _MOST_VIEWS and sections[0].is_pooled
    links: dict[str, str] = {}
    for section in sections:
        own = (
            f"pages/{section.stem}.html"
            if is_split and not section.is_pooled
            else f"#{section.stem}"
        )
        links.setdefault(section.problem, own)
    for problem, link in links.items():
        if not link.startswith("#"):
            (folder / "pages").mkdir(exist_ok=True)
            with (folder / MARK).open("a") as mark:
                mark.write(f"{Path(link).stem}\n")
            chosen = [section for section in sections if section.problem == problem]
            (folder / link).write_text(
                _render(results, chosen, styles, {}, "../"), encoding="utf-8"
            )
    first = [section for section in sections if links[section.problem].startswith("#")]
    (folder / "index.html").write_text(_render(results, first, styles, links, ""), encoding="utf-8")
    return folder / "index.html"


def _render(
    results: Results, sections: list[Section], styles: Styles, links: dict[str, str], root: str
) -> str:
    study = results.manifest["study"]
    design = {key: value for key, value in study.items() if key != "problem" and value}

    def page(images: dict[tuple[str, str], tuple[str, str]]) -> str:
        return render_page(
            "report.html",
            results=results,
            manifest=results.manifest,
            design={
                key: json.dumps(value, ensure_ascii=False)[:300] for key, value in design.items()
            },
            sections=sections,
            images=images,
            styles=styles,
            links=links,
            root=root,
        )

    svgs = {(s.stem, name): svg for s in sections for name, svg in s.figures.items()}
    return page(_embed(svgs, _MOST_BYTES - len(page({}).encode())))


def _embed(svgs: dict[tuple[str, str], bytes], room: int) -> dict[tuple[str, str], tuple[str, str]]:
    """An attribute and value for each image that fits, first come first served.

    All go in gzipped, for the page's script to unpack; room left over goes to plain ones, which
    show without a script. The page links to those left out.
    """
    images = {}
    for key, svg in svgs.items():
        packed = base64.b64encode(gzip.compress(svg, mtime=0)).decode()
        if len(packed) + 200 < room:
            images[key], room = ("data-gzip", packed), room - len(packed) - 200
    for key, (_, packed) in images.items():
        plain = f"data:image/svg+xml;base64,{base64.b64encode(svgs[key]).decode()}"
        if (room := room - len(plain) + len(packed)) < 0:
            break
        images[key] = "src", plain
    return images
