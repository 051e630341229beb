"""The `unix` source."""

import os
from contextlib import suppress
from functools import partial

from streampipe.component import Context, Source, component, option, source_function
from streampipe.component.spellings import FilePath
from streampipe.errors import OptionError
from streampipe.sources.sockets.binding import bind_path
from streampipe.sources.sockets.listener import Listener
from streampipe.sources.sockets.streams import StreamSpec

_LONGEST_PATH = 107


@component("unix")
class Unix(StreamSpec):
    """Records from clients of a Unix stream socket, which is removed when the run ends."""

    listen: FilePath = option("The socket's path. The umask decides who may write.", kw_only=False)

    def check(self) -> None:
        super().check()
        if len(os.fsencode(self.listen)) > _LONGEST_PATH:
            raise OptionError("listen", f"a socket's path has at most {_LONGEST_PATH} bytes")

    def build(self, context: Context) -> Source:
        return PathListener(self, context, partial(bind_path, os.fspath(self.listen)))


class PathListener(Listener):
    async def close(self) -> None:
        if self.address:  # or else the file is someone else's
            with suppress(FileNotFoundError):
                os.unlink(self.address)
        await super().close()


unix = source_function(Unix)
