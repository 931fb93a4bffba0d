"""The command line. Commands import what they need when they run, so that --help is quick."""

import atexit
import gc
import logging
import signal
import sys
from typing import Any

import click

from reachstudy import __version__
from reachstudy.cli import compare, look, nightly, service, sweep
from reachstudy.errors import ReachstudyError


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except ReachstudyError as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(error.exit_code)
        except (PermissionError, FileNotFoundError) as error:
            click.echo(f"error: {error.filename}: {error.strerror}; check the path", err=True)
            ctx.exit(2)
        except KeyboardInterrupt:
            click.echo("interrupted: nothing stored is lost; run the same command again", err=True)
            ctx.exit(1)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)


@click.group(
    cls=_Commands,
    commands=[
        *(
            sweep.init,
            sweep.run,
            service.stop,
            look.status,
            look.best,
            look.report,
            look.export,
            look.show,
        ),
        *(service.serve, compare.compare, nightly.check, nightly.schedule, look.table3, look.list_),
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done, 1 incomplete, drifted or worse, 2 bad input or could not start.",
)
@click.version_option(__version__, prog_name="reachstudy")
def main() -> None:
    """Parameter studies of constrained direct-search schemes, on Dask."""
    # Imports make most of our objects, and looking through them is a fifth of a small study.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    log = logging.getLogger("reachstudy")
    log.handlers, log.propagate = [_Notices()], False
    log.setLevel(logging.INFO)
    for name in (signal.SIGINT, signal.SIGTERM):
        signal.signal(name, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # respect nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
