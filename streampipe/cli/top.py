from typing import Annotated

import typer


def top(
    file: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help='A capture, or "-" for stdin.')
    ] = None,
    interface: Annotated[
        str | None,
        typer.Option("--interface", "-i", metavar="NAME", help='An interface, or "any".'),
    ] = None,
    capture_filter: Annotated[
        str | None,
        typer.Option("--filter", "-f", metavar="BPF", help="What to capture, as for tcpdump."),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="TIMES",
            min=0,
            help="How fast to replay a file, or 0 for flat out. 1 in a terminal, and 0 in a pipe.",
        ),
    ] = None,
) -> None:
    """Watch an interface or a capture: rates, percentiles, top talkers and drops."""
    import os
    import sys
    from functools import partial

    from streampipe.cli.driving import drive
    from streampipe.cli.terminal.picture import Picture
    from streampipe.cli.terminal.showing import in_pipe, on_screen
    from streampipe.component.context import log
    from streampipe.component.validation import validate_component
    from streampipe.errors import ConfigError

    if (file is None) == (interface is None):
        raise ConfigError("give either a capture file or -i INTERFACE")
    if file is not None and capture_filter is not None:
        raise ConfigError("--filter is for an interface, not a file")
    if speed is not None and file in (None, "-"):
        raise ConfigError("--speed is for a file. An interface or stdin comes at its own pace.")
    has_screen = sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
    source: dict[str, object]
    if file is None:
        source, pace = {"type": "interface", "name": interface, "filter": capture_filter}, 1.0
    elif file == "-":
        source, pace = {"type": "pcap", "path": file}, 1.0
    else:
        pace = float(has_screen) if speed is None else speed
        source = {"type": "pcap", "path": file} | ({"speed": pace} if pace else {})
    picture = Picture(file or interface or "", validate_component("source", source), pace)
    # The windows' warnings advise options that `top` does not have, and its footer has the counts.
    windows = tuple(f"{name}: " for name in ("seconds", "recent", "recent_rtt"))
    log.addFilter(lambda record: not record.getMessage().startswith(windows))
    drive(picture.run, False, partial(on_screen if has_screen else in_pipe, picture))
