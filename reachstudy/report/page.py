"""The report's page, kept under 5 MB."""

import base64
import gzip
import json
from dataclasses import dataclass

import pandas as pd

from reachstudy.pages import render_page
from reachstudy.report.style import Styles
from reachstudy.store.results import Results

_MOST_BYTES = 4_800_000


@dataclass
class Section:
    stem: str
    problem: str
    precision: int
    is_pooled: bool
    findings: list[str]
    tables: dict[str, pd.DataFrame]
    figures: dict[str, bytes]  # SVG
    runs: int
    units: int
    swept: list[str]
    has_code: bool


def render(results: Results, sections: list[Section], styles: Styles, tolerance: float) -> str:
    study = results.manifest["study"]
    design = {key: value for key, value in study.items() if key != "problem"}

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
            tolerance=tolerance,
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
