"""`eqjax reproduce`."""

from importlib import import_module
from typing import Annotated

from typer import Argument, Option

from eqjax.cli import options, output
from eqjax.errors import require_choice

_PAPERS = ("gill", "han", "kallenberg", "yokoyama")


def reproduce(
    paper: Annotated[str, Argument(help="gill, han, kallenberg or yokoyama.")],
    replicates: Annotated[
        int | None, Option(help="Replicates a setting; by default 100,000 (Kallenberg: 20,000).")
    ] = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    output_file: options.Output = None,
) -> None:
    """Recompute a paper's tables, and show them beside the printed ones."""
    from eqjax.arguments import whole_number
    from eqjax.report.document import as_text

    require_choice("paper", paper, _PAPERS)
    output.check_destinations(output_file)
    module = import_module(f"eqjax.reproduce.{paper}")
    count = {} if replicates is None else {"replicates": whole_number("--replicates", replicates, 100)}
    frame = module.recompute(seed=seed, **count)
    content = output.table_content(f"reproduce.{paper}", frame)
    output.emit(content, lambda: frame, as_text(module.document(frame)), as_json, output_file)
