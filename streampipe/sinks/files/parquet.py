"""The `parquet` sink."""

import errno
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from streampipe.batch import Batch, Schema
from streampipe.batch.column import MixedText
from streampipe.component import Context, Sink, SinkSpec, State, component, option
from streampipe.component.context import log
from streampipe.component.spellings import FilePath
from streampipe.errors import InputError, OptionError
from streampipe.transport.disk import make_folders, remove_folders, set_aside, unused_name
from streampipe.transport.threads import in_thread

_PART = re.compile(r"part-(\d{8})\.parquet")
# A row group large enough to compress well, from few enough batches to hold in memory.
_GROUP_ROWS, _GROUP_BATCHES = 1 << 17, 4096


@component("parquet")
class Parquet(SinkSpec):
    """Writes a Parquet file, which appears when the run ends or is stopped.

    Parquet cannot be added to. With checkpoints, `path` is therefore a folder, which gets one file
    for each checkpoint that has new rows. After a crash and a restart it holds each row once.
    """

    path: FilePath = option("The file, or with checkpoints the folder.", kw_only=False)
    compression: Literal["zstd", "snappy", "gzip", "none"] = option(
        "How the columns are compressed.", default="zstd", tunable=True
    )

    def check(self) -> None:
        if self.path == "-":
            raise OptionError("path", "Parquet is written to a file, not to stdout")

    def files_written(self) -> list[str]:
        folder = Path(self.path)
        return [str(path) for path in (folder, folder / "part-00000000.parquet", *_parts(folder))]

    def build(self, context: Context) -> Sink:
        return ParquetOutput(self, context)


class ParquetOutput(Sink):
    """Rows go to a hidden draft, which takes its name once it is whole."""

    def __init__(self, spec: Parquet, context: Context) -> None:
        self._context = context
        self._path = Path(spec.path)
        self._compression = spec.compression
        self._in_parts = context.checkpointed
        self._folder = self._path if self._in_parts else self._path.parent
        self._draft = self._folder / f".{self._path.name}.draft"
        self._declared = Schema.union(context.inputs.values())
        self._parts = 0
        self._restored = self._begun = False
        self._made_folders: list[str] = []
        self._waiting: list[Batch] = []
        self._waiting_rows = 0
        self._schema: Any = None
        self._writer: Any = None

    def restore(self, state: State) -> None:
        self._parts, self._restored = int(state), True

    async def open(self) -> None:
        await in_thread(self._open)
        if self._context.on_its_own:
            await self.begin()

    async def begin(self) -> None:
        self._begun = True
        await in_thread(self._deal_with_old_output)

    async def write(self, batch: Batch, origin: str) -> None:
        self._waiting.append(batch)
        self._waiting_rows += len(batch)
        if self._waiting_rows >= _GROUP_ROWS or len(self._waiting) >= _GROUP_BATCHES:
            await in_thread(self._write_group)

    async def save(self) -> State:
        if self._waiting or self._writer:
            await in_thread(self._publish)
        return self._parts

    async def finish(self) -> None:
        if not self._in_parts:
            await in_thread(self._publish)

    async def retire(self) -> None:
        await (self.save() if self._in_parts else self.finish())

    async def close(self) -> None:
        if not self._begun:
            remove_folders(self._made_folders)
            return
        with suppress(OSError):
            self._draft.unlink()

    def _open(self) -> None:
        if self._path.exists() and not (
            self._path.is_dir() if self._in_parts else self._path.is_file()
        ):
            needed = "a folder when checkpoints are on" if self._in_parts else "a plain file"
            raise InputError(f"{self._path} must be {needed}")
        self._made_folders = make_folders(str(self._folder))
        if not os.access(self._folder, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(self._folder))

    def _deal_with_old_output(self) -> None:
        self._draft.touch()
        context = self._context
        if not self._in_parts:
            if context.continues_run and self._path.exists():
                self._note_kept(set_aside(str(self._path)))
            return
        parts = _parts(self._folder)
        if self._restored:
            if self._parts and not (last := self._part(self._parts - 1)).exists():
                context.warn(f"{last} is gone, and its rows will not be written again")
            for path in (path for path, number in parts.items() if number >= self._parts):
                path.unlink()  # its rows came after the checkpoint, and will be written again
        elif context.continues_run:
            self._parts = max(parts.values(), default=-1) + 1
        elif parts:
            os.mkdir(kept := unused_name(str(self._folder.resolve())))
            for path in parts:
                shutil.move(path, kept)
            self._note_kept(kept)

    def _note_kept(self, kept: str) -> None:
        log.info("%s: the earlier %s is kept as %s", self._context.name, self._path, kept)

    def _part(self, number: int) -> Path:
        return self._folder / f"part-{number:08}.parquet"

    def _write_group(self) -> None:
        import pyarrow as pa

        batch = Batch.concat(self._waiting) if self._waiting else self._no_rows()
        table = batch.to_arrow()
        self._waiting, self._waiting_rows = [], 0
        earlier = self._no_rows().to_arrow().schema if self._schema is None else self._schema
        turned = {name for name, column in batch.columns.items() if isinstance(column, MixedText)}
        earlier = pa.schema(f.with_type(pa.string()) if f.name in turned else f for f in earlier)
        try:
            schema = _union(earlier, table.schema)
            if self._writer is None or not schema.equals(self._schema):
                self._begin(schema)
            self._writer.write_table(_conformed(table, schema))
        except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
            raise InputError(f"a Parquet column holds one type: {error}") from None

    def _no_rows(self) -> Batch:
        hidden = self._declared.on_demand
        return self._declared.empty_batch().select(
            n for n in self._declared.kinds if n not in hidden
        )

    def _begin(self, schema: Any) -> None:
        """A file has one schema, so when a field appears or widens, what is written is copied."""
        import pyarrow.parquet as pq

        earlier = None
        if self._writer:
            self._writer.close()
            earlier = pq.ParquetFile(self._draft)
            self._draft.unlink()
        self._schema = schema
        self._writer = pq.ParquetWriter(self._draft, schema, compression=self._compression)
        if earlier:
            with earlier:
                for group in range(earlier.num_row_groups):
                    self._writer.write_table(_conformed(earlier.read_row_group(group), schema))

    def _publish(self) -> None:
        if self._waiting or not self._writer:
            self._write_group()
        self._writer.close()
        self._writer = None
        _sync(self._draft)
        self._draft.replace(self._part(self._parts) if self._in_parts else self._path)
        _sync(self._folder)
        self._parts += 1


def _parts(folder: Path) -> dict[Path, int]:
    """Each with its number."""
    with suppress(OSError):
        found = ((path, _PART.fullmatch(path.name)) for path in folder.iterdir())
        return {path: int(part[1]) for path, part in found if part}
    return {}


def _union(first: Any, second: Any) -> Any:
    import pyarrow as pa

    marks = {field.name: field.metadata for field in [*second, *first] if field.metadata}
    schema = pa.unify_schemas([first, second], promote_options="permissive")
    return pa.schema(field.with_metadata(marks.get(field.name, {})) for field in schema)


def _conformed(table: Any, schema: Any) -> Any:
    import pyarrow as pa

    present = set(table.schema.names)
    columns = [
        table[field.name].cast(field.type)
        if field.name in present
        else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
