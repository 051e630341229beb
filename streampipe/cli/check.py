from argparse import ArgumentParser

from streampipe.cli.arguments import add_config, load


def define(parser: ArgumentParser) -> None:
    add_config(parser)


def check(path: str) -> None:
    """Check a pipeline without running it, and say whether a cluster could run it."""
    from streampipe.errors import printable
    from streampipe.runtime.cluster.placement import Split

    config = load(path)
    print(f"{path}: ok, {len(config.graph.nodes)} nodes")
    obstacles = Split(config.graph, config.checkpoint is not None).obstacles
    print("It cannot be split across workers:" if obstacles else "It can be split across workers.")
    for name, why in obstacles.items():
        print(f"  {name}: {printable(why)}")
