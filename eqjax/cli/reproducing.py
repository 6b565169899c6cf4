"""`eqjax reproduce`."""

from typing import Annotated

from typer import Argument, Option

from eqjax.cli import options, output
from eqjax.errors import require_choice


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
    from eqjax.reproduce import gill, han, kallenberg, yokoyama

    papers = {"gill": gill, "han": han, "kallenberg": kallenberg, "yokoyama": yokoyama}
    require_choice("paper", paper, papers)
    output.check_destinations(output_file)
    count = {} if replicates is None else {"replicates": whole_number("--replicates", replicates, 100)}
    frame = papers[paper].recompute(seed=seed, **count)
    content = output.table_content(f"reproduce.{paper}", frame)
    output.emit(content, lambda: frame, as_text(papers[paper].document(frame)), as_json, output_file)
