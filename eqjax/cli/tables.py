"""The flags that name a table's columns and say how it is spelled, for every command that reads one."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from eqjax.cli import options
from eqjax.errors import DataError

if TYPE_CHECKING:
    from eqjax.data.container import Data

File = Annotated[
    str | None, Argument(help="A table: text, a workbook, Parquet, SPSS, Stata or SAS; - is standard input.")
]
Example = Annotated[bool, Option("--example", help="Use the dental data of Potthoff and Roy (1964).")]
Text = Annotated[str | None, Option(help="See the manual's page on input; it is usually detected.")]


def _flags(
    group: Annotated[str | None, Option(help="The column of group labels.")] = None,
    subject: Annotated[str | None, Option(help="The column of subject labels.")] = None,
    occasion: Annotated[str | None, Option(help="The column of occasions.")] = None,
    value: Annotated[list[str] | None, Option(help="The column of values, or a wide table's columns.")] = None,
    instrument: Annotated[str | None, Option(help="The column that names each reading's instrument.")] = None,
    time: Annotated[str | None, Option(help="The column of each row's own time.")] = None,
    covariates: Annotated[list[str] | None, Option(help="Further columns for a formula in --mean.")] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    encoding: Text = None,
    delimiter: Text = None,
    decimal: Text = None,
    thousands: Text = None,
    date_format: Text = None,
    missing: Annotated[list[str] | None, Option(help="A further marker of a gap, such as -999.")] = None,
    case_sensitive: Annotated[bool, Option("--case-sensitive", help="Keep labels apart by letter case.")] = False,
    occasion_times: Annotated[
        list[str] | None, Option(help="Each occasion's time, such as 'Baseline=0,Week 2=2'.")
    ] = None,
) -> None: ...


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command those flags. It receives their values as one mapping, `table`."""
    own = [each for name, each in signature(command).parameters.items() if name != "table"]
    flags = signature(_flags).parameters

    @wraps(command)
    def with_flags(**given: Any) -> None:
        table = {name: given.pop(name) for name in flags}
        command(**given, table=table)

    parameters = [each.replace(kind=Parameter.KEYWORD_ONLY) for each in (*own, *flags.values())]
    with_flags.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags


def load(command: str, file: str | None, example: bool, table: dict[str, Any]) -> "Data":
    import eqjax

    if example == (file is not None):
        raise DataError("Name one file, or use --example.")
    if example:
        return eqjax.example()
    if file is not None and not table["value"]:
        from eqjax.cli.proposal import proposal

        print(proposal(command, file, table), flush=True)
        raise DataError("Name the column of measurements with --value, or list a wide table's columns there.")
    lists = {name: options.names(table[name]) for name in ("value", "covariates")}
    parsed = {**table, **lists, "occasion_times": options.times_of(table["occasion_times"])}
    return eqjax.read(file, **parsed)


def design(command: str, file: str | None, table: dict[str, Any]) -> "Data | None":
    if file is None and any(table.values()):
        raise DataError("The flags that name columns belong to a table. Name it with --design.")
    return None if file is None else load(f"{command} --design", file, False, table)
