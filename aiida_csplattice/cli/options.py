"""Options that several commands share."""

from pathlib import Path

import click

JSON = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")
PROFILE = click.option("--profile", "-p", help="The AiiDA profile. Default: the current one, or a new embedded one.")
CAMPAIGN = click.argument("identifier", metavar="ID")
SEED = click.option("--seed", type=click.IntRange(min=0), help="Seed of all random choices. Default: 0.")
THREADS = click.option("--threads", type=click.IntRange(min=1), help="Threads to search with. Default: every core.")
PROTOCOL = click.option("--protocol", help="paper, fast, balanced (default) or stringent.")
OUT = click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Folder for the result files.")
