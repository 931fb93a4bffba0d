"""Rendering the HTML pages in `templates/`, with all text escaped."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from reachstudy.text import counted, duration, percent, short


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("reachstudy"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "counted": counted,
        "short": short,
        "percent": percent,
        "duration": duration,
    }
    return environment


def render_page(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)
