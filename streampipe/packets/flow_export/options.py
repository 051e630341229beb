"""The options that the `netflow` format and operator share."""

from collections.abc import Mapping, Sequence
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Any, TypeAlias

from streampipe.component import Duration, option
from streampipe.component.options import Checked, Options, options
from streampipe.component.spellings import as_list

_MAX_RATE = 1 << 32
_RATE_SCHEMA = {"type": "number", "minimum": 1, "maximum": _MAX_RATE}
_TEXT_SCHEMA = {"type": "string"}


def network_of(exporter: Any) -> IPv4Network | IPv6Network:
    try:
        return ip_network(exporter if isinstance(exporter, str) else "", strict=False)
    except ValueError:
        raise ValueError(f"{exporter!r:.60} is not an exporter's address or a network") from None


def _rate(given: Any) -> float:
    if type(given) not in (int, float) or not 1 <= given <= _MAX_RATE:
        raise ValueError(f"give a rate from 1 to {_MAX_RATE:,}, not {given!r:.60}")
    return float(given)


def _rates(given: Any) -> float | dict[str, float]:
    if isinstance(given, Mapping):
        return {str(network_of(exporter)): _rate(rate) for exporter, rate in given.items()}
    return _rate(given)


def _exporters(given: Any) -> bool | list[str]:
    return given if isinstance(given, bool) else [str(network_of(each)) for each in as_list(given)]


Rates: TypeAlias = Annotated[
    float | Mapping[str, float],
    Checked(
        _rates, {"anyOf": [_RATE_SCHEMA, {"type": "object", "additionalProperties": _RATE_SCHEMA}]}
    ),
]
Exporters: TypeAlias = Annotated[
    bool | str | Sequence[str],
    Checked(
        _exporters,
        {"anyOf": [{"type": "boolean"}, _TEXT_SCHEMA, {"type": "array", "items": _TEXT_SCHEMA}]},
    ),
]


@options
class CollectorOptions(Options):
    sampling_rate: float = option(
        "One packet in how many is sampled, for exporters that do not say.",
        default=1,
        ge=1,
        le=_MAX_RATE,
        tunable=True,
    )
    override_rate: Rates | None = option(
        "A sampling rate that overrides what exporters say: one for all, or a mapping from "
        "exporters' addresses or networks to rates.",
        default=None,
        tunable=True,
    )
    out_is_reverse: Exporters = option(
        "Read OUT_BYTES and OUT_PKTS (elements 23 and 24) as the reverse direction, as nProbe "
        "means them: true for all exporters, or their addresses or networks.",
        default=False,
        tunable=True,
    )
    by_port: bool = option(
        "Tell exporters at one address apart by their source ports. Turn it off for an exporter "
        "that sends its templates and its data from different ports.",
        default=True,
    )
    hold: Duration = option("How long data waits for its template.", default="1m", tunable=True)
    template_lifetime: Duration | None = option(
        "How long a template from a datagram lasts unless it is sent again. By default, for ever.",
        default=None,
        tunable=True,
    )
    max_templates: int = option(
        "The most templates, and sampling rates, of all exporters. Past it, the stalest goes.",
        default=16_384,
        ge=1,
        le=1 << 20,
        tunable=True,
    )
    max_flows: int = option(
        "The most flows whose running totals are remembered. Past it, the stalest goes.",
        default=262_144,
        ge=1,
        le=1 << 26,
        tunable=True,
    )
