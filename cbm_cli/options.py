"""Arguments and options that several commands share."""

from typing import Annotated

import typer

InstanceArgument = Annotated[
    str, typer.Argument(metavar="INSTANCE", help="A built-in name (see cbm list) or a file.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]
Precision = Annotated[
    float, typer.Option(help="Simulate until the 95% interval is this share of the cost.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Threads = Annotated[
    int | None, typer.Option(min=1, help="Threads to use.", show_default="CBM_THREADS or all cores")
]
