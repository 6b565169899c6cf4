"""The flags that name a table's columns and say how it is spelled, for every command that reads one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from inspect import Parameter, signature
from itertools import chain
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from eqjax.cli import options
from eqjax.errors import DataError

if TYPE_CHECKING:
    from eqjax.data.container import Data
    from eqjax.data.sources import Source

File = Annotated[
    str | None, Argument(help="A table: text, a workbook, Parquet, SPSS, Stata or SAS; - is standard input.")
]
Example = Annotated[bool, Option("--example", help="Use the dental data of Potthoff and Roy (1964).")]
Text = Annotated[str | None, Option(help="See the manual's page on input; it is usually detected.")]


def _flags(
    group: Annotated[str | None, Option(help="The column of group labels.")] = None,
    subject: Annotated[list[str] | None, Option(help="The column of subject labels, or several.")] = None,
    occasion: Annotated[str | None, Option(help="The column of occasions, or two crossed factors: side,visit.")] = None,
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


@dataclass(frozen=True)
class TableFlags:
    """The values of those flags by name, and the words of the whole command."""

    values: dict[str, Any]
    command: list[str]

    def with_columns_of(self, components: list[str] | None) -> "TableFlags":
        """Return the flags with the components' columns among the covariates, unless they are read already."""
        roles = ("group", "occasion", "instrument", "time")
        lists = (options.names(self.values[name]) or [] for name in ("subject", "covariates"))
        known = {name.casefold() for name in chain(*lists, filter(None, map(self.values.get, roles)))}
        if len(options.names(self.values["value"]) or ()) > 1:  # a wide table has these without naming them
            known |= {"group", "subject", "occasion"}
        wanted = (column.strip() for term in options.names(components) or () for column in term.split(":"))
        if not (more := [column for column in dict.fromkeys(wanted) if column.casefold() not in known]):
            return self
        return replace(self, values={**self.values, "covariates": [*(self.values["covariates"] or ()), *more]})


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command those flags. It receives them as one argument, `table`."""
    own = [parameter for name, parameter in signature(command).parameters.items() if name != "table"]
    flags = signature(_flags).parameters

    @wraps(command)
    def with_flags(context: Context, **given: Any) -> None:
        values = {name: given.pop(name) for name in flags}
        command(**given, table=TableFlags(values, _as_typed(context)))

    context = Parameter("context", Parameter.KEYWORD_ONLY, annotation=Context)
    parameters = [given.replace(kind=Parameter.KEYWORD_ONLY) for given in (context, *own, *flags.values())]
    with_flags.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def _as_typed(context: Context) -> list[str]:
    """Return the words of the command that is running."""
    arguments, flags = ["eqjax", context.info_name or ""], []
    for parameter in context.command.params:
        value, flag = context.params[parameter.name or ""], parameter.opts[0]
        if value is None or value == parameter.default:
            continue
        if not flag.startswith("-"):
            arguments.append(str(value))
        elif isinstance(value, bool):
            flags.append(flag if value else parameter.secondary_opts[0])
        else:
            for item in value if isinstance(value, list | tuple) else [value]:
                flags += [f"{flag}={item}"] if str(item).startswith("-") else [flag, str(item)]
    return arguments + flags


def load(file: "str | Source | None", example: bool, table: TableFlags) -> "Data":
    """Read the table. If its measurements are not named, propose a command that names them."""
    import eqjax

    if example == (file is not None):
        raise DataError("Name one file, or use --example.")
    if file is None:
        return eqjax.example()
    from eqjax.data.header import folded
    from eqjax.data.options import Spelling, delimiter_character
    from eqjax.data.sources import Source, column_names

    given, source = dict(table.values), Source.of(file) if isinstance(file, str) else file
    spelling = Spelling(
        sheet=given["sheet"],
        encoding=given["encoding"],
        delimiter=delimiter_character(given["delimiter"]),
        missing=tuple(given["missing"] or ()),
        case_sensitive=given["case_sensitive"],
    )
    ids = given["subject"] or []
    # A comma lists several columns, unless one column has it in its name.
    has_comma = "," in "".join([*ids, given["occasion"] or ""])
    whole_names = set(map(folded, column_names(source.again(), spelling))) if has_comma else set()
    if "," in (given["occasion"] or "") and folded(given["occasion"]) not in whole_names:
        given["occasion"] = options.names([given["occasion"]])
    lists = ([text] if folded(text) in whole_names else options.names([text]) or [] for text in ids)
    given["subject"] = [name for names in lists for name in names]
    given |= {name: options.names(given[name]) for name in ("value", "covariates")}
    given["occasion_times"] = options.times_of(given["occasion_times"])
    if given["value"]:
        return eqjax.read(source.again(), **given)

    from eqjax.cli.proposal import proposal

    def read(guess: dict[str, list[str]]) -> "Data":
        roles: dict[str, Any] = {
            role: names if role in ("subject", "value") else names[0] for role, names in guess.items()
        }
        return eqjax.read(source.again(), **given | roles)

    known = {
        role: [given[role]] for role in ("group", "instrument", "occasion", "time") if isinstance(given[role], str)
    }
    known |= {"subject": given["subject"]} if ids else {}
    print(proposal(source, spelling, known, table.command, read), flush=True)
    raise DataError("Name the column of measurements with --value, or list a wide table's columns there.")


def load_each(file: str | None, table: TableFlags, outcomes: list[str]) -> "dict[str, Data]":
    """Read a long table once for each of its columns of outcomes."""
    from eqjax.data.sources import Source

    if file is None or table.values["value"]:
        raise DataError("--outcomes names the value columns of a file. Name the file, and leave --value out.")
    source = Source.of(file)
    return {name: load(source, False, replace(table, values=table.values | {"value": [name]})) for name in outcomes}


def design(file: str | None, table: TableFlags, components: list[str] | None) -> "Data | None":
    if file is None and any(table.values.values()):
        raise DataError("The flags that name columns belong to a table. Name it with --design.")
    return None if file is None else load(file, False, table.with_columns_of(components))
