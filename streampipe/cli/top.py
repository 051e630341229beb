from argparse import ArgumentParser

from streampipe.cli.arguments import between


def define(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help='A capture, or "-" for stdin.')
    add("-i", "--interface", metavar="NAME", help='An interface, or "any".')
    add(
        "-f",
        "--filter",
        dest="capture_filter",
        metavar="BPF",
        help="What to capture, as for tcpdump.",
    )
    add("--tunnels", action="store_true", help="Show what is inside tunnels.")
    add(
        "--speed",
        metavar="TIMES",
        type=between(0.0, 1e9),
        help="Replay speed of a file, or 0 for no limit. Default: 1 in a terminal, 0 in a pipe.",
    )


def top(
    file: str | None,
    interface: str | None,
    capture_filter: str | None,
    speed: float | None,
    tunnels: bool = False,
) -> None:
    """Explore an interface or a capture: hosts, names, ports, TCP health, DNS and drops."""
    import os
    import socket
    import sys
    from functools import partial

    from streampipe.cli.log_filter import muted
    from streampipe.cli.runner import run_pipeline
    from streampipe.cli.terminal.monitor import TrafficMonitor
    from streampipe.cli.terminal.pipe import in_pipe
    from streampipe.component.validation import validate_component
    from streampipe.errors import ConfigError

    if (file is None) == (interface is None):
        hint = ". A filter goes after --filter." * (file is not None)
        raise ConfigError(f"give either a capture file or -i INTERFACE{hint}")
    if file and not os.path.exists(file) and file in (name for _, name in socket.if_nameindex()):
        raise ConfigError(f"{file} is an interface, not a file. Write: top -i {file}")
    if file is not None and capture_filter is not None:
        raise ConfigError("--filter is for an interface, not a file")
    if speed is not None and file in (None, "-"):
        raise ConfigError("--speed is for a file. An interface or stdin comes at its own pace.")
    keyboard = _keyboard() if sys.stdout.isatty() and os.environ.get("TERM") != "dumb" else None
    source: dict[str, object]
    if file is None:
        source, pace = {"type": "interface", "name": interface, "filter": capture_filter}, 1.0
    elif file == "-":
        source, pace = {"type": "pcap", "path": file}, 1.0
    else:
        pace = float(keyboard is not None) if speed is None else speed
        source = {"type": "pcap", "path": file} | ({"speed": pace} if pace else {})
    source["tunnels"] = tunnels
    if keyboard is None:
        name = file or interface or ""
        monitor = TrafficMonitor(name, validate_component("source", source), pace)
        companion = partial(in_pipe, monitor)
    else:
        from streampipe.cli.terminal.explorer import Explorer
        from streampipe.cli.terminal.screen import on_screen

        explorer = Explorer(source, pace)
        monitor, companion = explorer.monitor, partial(on_screen, explorer, keyboard)
    # The windows' warnings advise options that `top` does not have, and its footer has the counts.
    with muted("seconds", "recent", "recent_rtt", "results"):
        run_pipeline(monitor.run, False, companion)


def _keyboard() -> int | None:
    """The descriptor that keys come from, even when stdin is a capture."""
    import os

    try:
        return 0 if os.isatty(0) else os.open("/dev/tty", os.O_RDONLY)
    except OSError:
        return None
