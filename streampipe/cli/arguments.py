"""The arguments that several commands share."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from streampipe.config.layout import Config

ConfigPath = Annotated[str, typer.Argument(metavar="CONFIG", help="A pipeline in YAML.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def load(path: str) -> "Config":
    """The checked config, after a warning for each node whose output goes nowhere."""
    from streampipe.component.context import log
    from streampipe.config.layout import load_yaml

    config = load_yaml(path)
    for node in config.graph.dead_ends():
        log.warning('%s: nothing reads the %s "%s"', path, node.spec.family, node.name)
    return config
