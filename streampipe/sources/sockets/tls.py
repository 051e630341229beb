"""The `tls` option of `tcp`."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from streampipe.component import option
from streampipe.component.options import Checked, Options, options
from streampipe.component.spellings import FilePath
from streampipe.component.validation import json_schema, validate
from streampipe.errors import OptionError, StreampipeError

if TYPE_CHECKING:
    import ssl


@options
class Tls(Options):
    """TLS 1.2 or later. Files are PEM."""

    cert: FilePath | None = option("Our certificate, then its chain.", default=None)
    key: FilePath | None = option("Its private key, if that is not in `cert`.", default=None)
    password: str | None = option("The key's password.", default=None, secret=True)
    ca: FilePath | None = option(
        "Who must have signed the peer's certificate. With it, a listener demands one of each "
        "client. Without it, a client trusts the system's authorities.",
        default=None,
    )
    server_name: str | None = option(
        "The name that a client expects in the certificate. By default, the host.", default=None
    )

    def check(self) -> None:
        if self.key and not self.cert:
            raise OptionError("cert", "a key needs its certificate")

    def context(self, *, listening: bool) -> "ssl.SSLContext":
        import ssl

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if listening:
            # A client that only writes never reads its tickets. Closing with them unread resets
            # the connection, which discards its last records.
            context.num_tickets = 0
        for path in filter(None, (self.cert, self.key, self.ca)):
            os.close(os.open(path, os.O_RDONLY))  # ssl's own error does not name the file
        try:
            if self.ca:
                context.load_verify_locations(self.ca)
                context.verify_mode = ssl.CERT_REQUIRED
            elif not listening:
                context.load_default_certs()
        except ssl.SSLError:
            raise StreampipeError(f"{self.ca} holds no certificate in PEM form") from None
        try:
            if self.cert:
                # With no password at all, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(self.cert, self.key, self.password or "")
        except ssl.SSLError:
            raise StreampipeError(
                f"cannot use the certificate {self.cert} with the key in {self.key or self.cert}. "
                "They must be in PEM form and match, and an encrypted key needs its password."
            ) from None
        return context


def as_tls(given: Any) -> Tls | None:
    if given is None or given is False:
        return None
    if given is not True and not isinstance(given, Mapping | Tls):
        raise ValueError("give true, or options such as {cert: server.pem, key: server.key}")
    return validate(Tls, {} if given is True else given)


def _schema(_: Any) -> dict[str, Any]:
    return {"anyOf": [{"type": ["boolean", "null"]}, json_schema(Tls)]}


TlsOption: TypeAlias = Annotated[Tls | Mapping[str, Any] | bool | None, Checked(as_tls, _schema)]
