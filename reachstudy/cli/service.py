"""The commands for sweeps that run by themselves: stop, serve, and the list of `status`."""

import json
import textwrap
from contextlib import suppress
from pathlib import Path

import click

from reachstudy.cli.options import results_folder
from reachstudy.text import duration, percent


@click.command()
@results_folder
def stop(folder: Path) -> None:
    """End a running sweep as Ctrl-C would. The same `run` goes on from there."""
    from reachstudy.service import detached
    from reachstudy.store.lock import is_locked
    from reachstudy.store.manifest import read_manifest

    if not is_locked(folder):
        read_manifest(folder)
    was_running = detached.stop(folder)
    click.echo(
        f"Stopped the sweep in {folder}; nothing stored is lost."
        if was_running
        else f"No sweep is running in {folder}."
    )


@click.command()
@click.argument("root", type=click.Path(exists=True, file_okay=False, path_type=Path), default=".")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8742,
    show_default=True,
    metavar="N",
    help="0 for any free one.",
)
@click.option(
    "--host", default="127.0.0.1", show_default=True, metavar="ADDRESS", help="To listen on."
)
@click.option(
    "--name",
    "names",
    multiple=True,
    metavar="NAME",
    help="Another name that browsers may use for it.",
)
def serve(root: Path, port: int, host: str, names: tuple[str, ...]) -> None:
    """Show the studies under ROOT in a browser: progress, reports and checks."""
    import asyncio

    from reachstudy.service import server

    with suppress(KeyboardInterrupt):
        asyncio.run(server.serve(root, host, port, list(names), click.echo))


def print_studies(root: Path, as_json: bool) -> bool:
    """Says whether there are any."""
    from reachstudy.cli.terminal import print_table
    from reachstudy.service.studies import Lister

    if not (studies := Lister(root).briefs()):
        return False
    if as_json:
        click.echo(json.dumps(studies, indent=1))
        return True
    rows = [
        [
            *(study["name"], study["state"], f"{study['stored']:,} of {study['planned']:,}"),
            percent(study["stored"] / study["planned"]) if study["planned"] else "–",
            "–" if study["seconds_left"] is None else duration(study["seconds_left"]),
            f"{study['check']['verdict']}, {study['check']['started'][:10]}"
            if study["check"]
            else "–",
        ]
        for study in studies
    ]
    print_table(
        f"Studies under {root}",
        ["study", "state", "runs", "done", "time left", "last check"],
        rows,
        left=2,
    )
    for study in (study for study in studies if study["note"]):
        lead = "its log ends" if study["state"] == "stopped" else study["state"]
        click.echo(f"{study['name']}: {lead}:\n{textwrap.indent(study['note'], '  ')}")
    return True
