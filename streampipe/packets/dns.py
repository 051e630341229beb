"""DNS messages: their questions as an array, and their names and codes as text."""

from collections.abc import Mapping

import numpy as np

from streampipe.batch.arrays import Array, Mask
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.packets import _dns

# The struct in _dns.pxd.
QUESTION = np.dtype([("type", np.uint16), ("size", np.uint8), ("name", np.uint8, 255)], align=True)
MAX_LABELS = 127

_TYPES = {
    1: "A", 2: "NS", 5: "CNAME", 6: "SOA", 10: "NULL", 12: "PTR", 13: "HINFO", 15: "MX", 16: "TXT",
    17: "RP", 18: "AFSDB", 24: "SIG", 25: "KEY", 28: "AAAA", 29: "LOC", 33: "SRV", 35: "NAPTR",
    37: "CERT", 38: "A6", 39: "DNAME", 41: "OPT", 43: "DS", 44: "SSHFP", 45: "IPSECKEY",
    46: "RRSIG", 47: "NSEC", 48: "DNSKEY", 49: "DHCID", 50: "NSEC3", 51: "NSEC3PARAM", 52: "TLSA",
    53: "SMIMEA", 59: "CDS", 60: "CDNSKEY", 61: "OPENPGPKEY", 62: "CSYNC", 63: "ZONEMD", 64: "SVCB",
    65: "HTTPS", 99: "SPF", 249: "TKEY", 250: "TSIG", 251: "IXFR", 252: "AXFR", 255: "ANY",
    256: "URI", 257: "CAA",
}  # fmt: skip
_RCODES = {
    0: "NOERROR", 1: "FORMERR", 2: "SERVFAIL", 3: "NXDOMAIN", 4: "NOTIMP", 5: "REFUSED",
    6: "YXDOMAIN", 7: "YXRRSET", 8: "NXRRSET", 9: "NOTAUTH", 10: "NOTZONE", 11: "DSOTYPENI",
    16: "BADVERS", 17: "BADKEY", 18: "BADTIME", 19: "BADMODE", 20: "BADNAME", 21: "BADALG",
    22: "BADTRUNC", 23: "BADCOOKIE",
}  # fmt: skip


def name_column(questions: Array, depth: int = MAX_LABELS, fold: bool = False) -> TextColumn:
    codes = np.empty(len(questions), np.int32)
    texts = _dns.spell_names(questions["name"], questions["size"], depth, fold, codes)
    return TextColumn(codes, Dictionary.built(texts), questions["size"] == 0)


def type_column(questions: Array) -> TextColumn:
    return _mnemonics(questions["type"], _TYPES, "TYPE", questions["size"] == 0)


def rcode_column(rcodes: Array, missing: Mask) -> TextColumn:
    return _mnemonics(rcodes, _RCODES, "RCODE", missing)


def _mnemonics(numbers: Array, known: Mapping[int, str], prefix: str, missing: Mask) -> TextColumn:
    used = np.bincount(numbers) > 0
    texts = (known.get(number, f"{prefix}{number}") for number in np.flatnonzero(used).tolist())
    return TextColumn((np.cumsum(used) - 1).take(numbers), Dictionary.of(texts), missing)
