"""The command line. Each command imports what it needs, so that `--help` never waits for JAX."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated

import typer

from eqjax import __version__
from eqjax.cli import fitting, planning, rating, reproducing, testing
from eqjax.errors import ClusterError, DataError, FitError, MissingExtraError
from eqjax.report.document import printable

_OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(
    help="Do these groups share a covariance structure? Tests that can be trusted in small samples.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        import jax

        devices = jax.local_devices()
        several = f" x {len(devices)}" if len(devices) > 1 else ""
        print(f"eqjax {__version__}, JAX {jax.__version__}, device: {devices[0].device_kind}{several}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the versions and the device.")
    ] = False,
) -> None: ...


for command in (
    testing.test,
    rating.reliability,
    fitting.fit,
    fitting.compare,
    planning.simulate,
    planning.power,
    planning.study,
    reproducing.reproduce,
):
    app.command()(command)


def main() -> None:
    """Exit status 2 is bad input, and 1 a fit or a cluster that failed."""
    # The libraries' objects live as long as the command, so searching them for garbage only costs time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {printable(str(message))}", file=sys.stderr)
    try:
        app(prog_name="eqjax")
    except SystemExit as end:
        if end.code == 130:  # Ctrl-C, which should not wait for a compiler in the background
            sys.stdout.flush()
            os._exit(130)
        raise
    except (ClusterError, DataError, FitError, MissingExtraError) as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(1 if isinstance(error, FitError | ClusterError) else 2)
