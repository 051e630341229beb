import pytest

from streampipe.transport.endpoints import endpoint_text, host_and_port


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (9000, ("127.0.0.1", 9000)),
        ("9000", ("127.0.0.1", 9000)),
        (":0", ("127.0.0.1", 0)),
        (" 0.0.0.0:65535 ", ("0.0.0.0", 65535)),
        ("collector-1.example:514", ("collector-1.example", 514)),
        ("[::]:9000", ("::", 9000)),
        ("[fe80::1%eth0]:9000", ("fe80::1%eth0", 9000)),
    ],
)
def test_spellings(given, expected):
    assert host_and_port(given) == expected
    assert host_and_port(endpoint_text(*expected)) == expected


@pytest.mark.parametrize(
    "given",
    ["", "host", "host:", "::1:80", "udp://host:80", "a b:80", "h:65536", -1, True, 1.5, None],
)
def test_mistakes(given):
    with pytest.raises(ValueError, match="port"):
        host_and_port(given)
