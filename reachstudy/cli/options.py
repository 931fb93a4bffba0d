"""Arguments that several commands share."""

from collections.abc import Callable, Iterator
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from reachstudy.clusters.where import Where

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(path_type=Path)
COUNT = click.IntRange(min=1)
POSITIVE = click.FloatRange(min=0, min_open=True)
_FILE = click.Path(exists=True, dir_okay=False, resolve_path=True)

results_folder = click.argument("folder", metavar="DIR", type=PATH)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
solved_tolerance = click.option(
    "--solved-tolerance",
    type=POSITIVE,
    default=1e-5,
    metavar="T",
    help="The error that counts as solved, as a share of the objective's size.  [default: 1e-5]",
)


def together(*options: Decorator) -> Decorator:
    """Several options as one, in the order that --help shows."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


cluster_options = together(
    click.option("--workers", type=COUNT, metavar="N", help="Local workers.  [default: cores]"),
    click.option("--scheduler", metavar="ADDRESS", help="A running scheduler, or its file."),
    click.option("--cluster", type=_FILE, help="A cluster file: get workers from a job queue."),
    click.option("--tls-ca-file", type=_FILE, help="The CA certificate of a tls:// scheduler."),
    click.option("--tls-cert", type=_FILE, help="Our certificate for it."),
    click.option("--tls-key", type=_FILE, help="Our key for it."),
    click.option("--wait", type=POSITIVE, metavar="SECONDS", help="How long to wait for workers."),
)


def where(options: dict[str, Any]) -> "Where":
    from reachstudy.clusters.where import Where

    tls = options.pop("tls_ca_file"), options.pop("tls_cert"), options.pop("tls_key")
    return Where(**options, tls=tls)


def as_words(options: dict[str, Any]) -> Iterator[str]:
    """Options as they would be typed, with absolute paths."""
    for key, value in options.items():
        if value:
            yield f"--{key.replace('_', '-')}"
            if value is not True:
                yield str(value.resolve() if isinstance(value, Path) else value)
