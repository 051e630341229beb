from streampipe.cli.arguments import ConfigPath, load


def check(path: ConfigPath) -> None:
    """Check a pipeline without running it."""
    graph = load(path).graph
    print(f"{path}: ok, {len(graph.nodes)} nodes")
