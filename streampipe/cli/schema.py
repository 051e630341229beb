from argparse import ArgumentParser


def define(parser: ArgumentParser) -> None:
    """It takes no arguments."""


def schema() -> None:
    """Print the JSON Schema of a config, for an editor."""
    import json

    from streampipe.config.layout import config_schema

    print(json.dumps(config_schema(), indent=1))
