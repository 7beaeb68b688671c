"""Read a Parquet column of numeric arrays faster than pyarrow does, where its pages are ordinary.

Parquet stores two levels with every value: whether it starts a row, and whether it is null. Walking
through those is most of pyarrow's work on long arrays. But without nulls the second kind never
varies, and pages of equally long arrays repeat the first. So this module splits the levels from
each page. Plain values then need no decoding, and pyarrow decodes any others as a flat column.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparkbpa.io.arrow import contiguous, is_list
from sparkbpa.io.formats import thrift
from sparkbpa.io.formats.table import ARRAY_BATCH_CELLS
from sparkbpa.io.formats.thrift import Long

MOST_PAGE_VALUES = 1 << 24  # A page is decoded whole, and one of zeros can be huge.
CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP")

# These codes are Parquet's own.
NUMBERS = {pa.int32(): 1, pa.int64(): 2, pa.float32(): 4, pa.float64(): 5}
PHYSICAL_TYPES = {pa.bool_(): 0, **NUMBERS}
DATA_PAGE, DICTIONARY_PAGE = 0, 2
PLAIN, RLE = 0, 3


class UnusualPages(Exception):
    """The rest of a row group must be read by pyarrow, which also says what is wrong with it."""


class _Page(NamedTuple):
    """A page without its levels, and not compressed."""

    kind: int
    encoding: int
    n_values: int
    data: bytes | memoryview
    row_starts: np.ndarray = np.empty(0, int)  # positions among its values


@dataclass(frozen=True)
class ArrayColumn:
    """The one column of numeric arrays among those that are read from a file."""

    source: pa.NativeFile
    metadata: pq.FileMetaData
    field: pa.Field
    leaf: int  # its place among the file's leaf columns

    @classmethod
    def find(
        cls, source: pa.NativeFile, parquet: pq.ParquetFile, names: Iterable[str]
    ) -> ArrayColumn | None:
        """Among the columns with these `names`, of a `parquet` file that reads from `source`."""
        wanted = set(names)
        fields = [each for each in parquet.schema_arrow if each.name in wanted]
        fields = [each for each in fields if is_list(each.type)]
        if len(fields) != 1 or fields[0].type.value_type not in NUMBERS:
            return None
        prefix = f"{fields[0].name}."
        leaves = [at for at, leaf in enumerate(parquet.schema) if leaf.path.startswith(prefix)]
        return cls(source, parquet.metadata, fields[0], leaves[0]) if len(leaves) == 1 else None

    def read(self, row_group: int) -> Iterator[pa.Array]:
        """A row group's arrays in batches, until the end or until `UnusualPages` is raised."""
        group = self.metadata.row_group(row_group)
        n_rows = 0
        try:
            for arrays in _whole_rows(self._pages(group), self.field.type.value_type):
                n_rows += len(arrays)
                if n_rows > group.num_rows:
                    break
                yield arrays.cast(self.field.type)
        except (ValueError, LookupError, TypeError, OSError, pa.ArrowException) as error:
            raise UnusualPages(str(error)) from error
        if n_rows != group.num_rows:
            raise UnusualPages("The pages and the footer disagree on the number of rows.")

    def _pages(self, group: pq.RowGroupMetaData) -> Iterator[_Page]:
        chunk = group.column(self.leaf)
        if chunk.compression not in CODECS:
            raise UnusualPages(f"The pages are compressed with {chunk.compression}.")
        start = chunk.dictionary_page_offset or chunk.data_page_offset
        stream = self.source.get_stream(start, chunk.total_compressed_size)
        stream = pa.BufferedInputStream(stream, 1 << 14)
        present = self.metadata.schema.column(self.leaf).max_definition_level
        n_left = chunk.num_values
        while n_left > 0:
            page = _read_page(stream, chunk.compression, present)
            if page.kind == DATA_PAGE:
                n_left -= page.n_values
            yield page
        if n_left:
            raise UnusualPages("The pages and the footer disagree on the number of values.")


def _read_page(stream: pa.NativeFile, codec: str, present: int) -> _Page:
    """The next page. `present` is the definition level of a value that is not null."""
    header = thrift.read_struct(stream)
    kind, size, stored_size = header[1], header[2], header[3]
    stored = stream.read_buffer(stored_size)
    data = memoryview(stored if codec == "UNCOMPRESSED" else pa.decompress(stored, size, codec))
    if kind == DICTIONARY_PAGE:
        return _Page(kind, encoding=header[7][2], n_values=header[7][1], data=data)
    if kind != DATA_PAGE:
        raise UnusualPages("A page is not of version 1.")

    n_values, encoding, *level_encodings = (header[5][number] for number in (1, 2, 3, 4))
    if level_encodings != [RLE, RLE] or not 0 < n_values <= MOST_PAGE_VALUES:
        raise UnusualPages("A page has levels of an old kind, or too many values.")
    repetition_levels, data = _split_levels(data)
    definition_levels, data = _split_levels(data)
    one_run = thrift.varint(2 * n_values) + bytes([present])
    if definition_levels[4:] != one_run:
        raise UnusualPages("A page may have a null or an empty array.")
    return _Page(kind, encoding, n_values, data, _row_starts(repetition_levels, n_values))


def _split_levels(data: memoryview) -> tuple[bytes, memoryview]:
    """The levels at the start of a page, with the four bytes of their length, and the rest."""
    end = 4 + int.from_bytes(data[:4], "little")
    return bytes(data[:end]), data[end:]


@lru_cache(maxsize=16)
def _row_starts(repetition_levels: bytes, n_values: int) -> np.ndarray:
    """Levels of one bit are stored just as a column of booleans is. A row starts at each 0."""
    continues = _decode([_Page(DATA_PAGE, RLE, n_values, repetition_levels)], pa.bool_())
    return pc.indices_nonzero(pc.invert(continues)).to_numpy().astype(int)


def _whole_rows(pages: Iterable[_Page], kind: pa.DataType) -> Iterator[pa.ListArray]:
    """Arrays of about ARRAY_BATCH_CELLS values in all. A row may run over several pages."""
    dictionary = []
    waiting: list[_Page] = []
    n_waiting = 0
    for page in pages:
        if page.kind == DICTIONARY_PAGE:
            dictionary.append(page)
            continue
        if waiting and n_waiting + page.n_values > ARRAY_BATCH_CELLS:
            arrays = _arrays(dictionary, waiting, kind)
            n_whole = len(arrays) if 0 in page.row_starts[:1] else len(arrays) - 1
            if n_whole:
                yield arrays[:n_whole]
            waiting = [_page_of(row.values) for row in arrays[n_whole:]]
            n_waiting = sum(begun.n_values for begun in waiting)
        waiting.append(page)
        n_waiting += page.n_values
    yield _arrays(dictionary, waiting, kind)


def _page_of(row: pa.Array) -> _Page:
    """A page with one row, which the next page continues."""
    return _Page(DATA_PAGE, PLAIN, len(row), row.to_numpy().tobytes(), np.zeros(1, int))


def _arrays(dictionary: list[_Page], pages: list[_Page], kind: pa.DataType) -> pa.ListArray:
    """The rows of some data pages, of which the first starts a row."""
    edges = np.cumsum([0, *(page.n_values for page in pages)])
    starts = [first + page.row_starts for first, page in zip(edges, pages, strict=False)]
    offsets = np.concatenate([*starts, edges[-1:]])
    if offsets[0]:
        raise UnusualPages("The first value starts no row.")
    parts = []
    for is_plain, alike in groupby(pages, key=lambda page: page.encoding == PLAIN):
        if is_plain:  # The values are stored just as they lie in memory.
            dtype = kind.to_pandas_dtype()
            parts += [np.frombuffer(page.data, dtype, page.n_values) for page in alike]
        else:
            parts.append(_decode([*dictionary, *alike], kind).to_numpy())
    values = parts[0] if len(parts) == 1 and parts[0].flags.aligned else np.concatenate(parts)
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), pa.array(values))


def _decode(pages: Sequence[_Page], kind: pa.DataType) -> pa.Array:
    """The values of some pages, by way of a file in memory that has them as its only column."""
    body = [part for page in pages for part in (_header(page), page.data)]
    n_values = sum(page.n_values for page in pages if page.kind == DATA_PAGE)
    footer = _footer(PHYSICAL_TYPES[kind], Long(n_values), Long(sum(map(len, body))))
    file = b"".join([b"PAR1", *body, footer, len(footer).to_bytes(4, "little"), b"PAR1"])
    parquet = pq.ParquetFile(pa.BufferReader(file), pre_buffer=False)
    column = parquet.read_row_group(0, use_threads=False).column(0)
    if len(column) != n_values:
        raise UnusualPages("A page has fewer values than it declares.")
    return contiguous(column)


def _header(page: _Page) -> bytes:
    """A PageHeader: the page's type, its size twice, and the header of that type."""
    header: thrift.Struct = {1: page.kind, 2: len(page.data), 3: len(page.data)}
    if page.kind == DICTIONARY_PAGE:
        header[7] = {1: page.n_values, 2: page.encoding}
    else:
        header[5] = {1: page.n_values, 2: page.encoding, 3: RLE, 4: RLE}
    return thrift.encode(header)


def _footer(physical_type: int, n_values: Long, size: Long) -> bytes:
    """A FileMetaData, for one row group of one required column, whose pages take `size` bytes."""
    start = Long(len(b"PAR1"))
    root = {4: b"schema", 5: 1}  # its name and number of children
    leaf = {1: physical_type, 3: 0, 4: b"values"}  # its type, "required", and its name
    column = {
        1: physical_type,
        2: [PLAIN],  # the encodings, which a reader takes from the pages
        3: [b"values"],
        4: 0,  # not compressed
        5: n_values,
        6: size,
        7: size,  # as stored
        9: start,
    }
    row_group = {1: [{2: start, 3: column}], 2: size, 3: n_values}
    return thrift.encode({1: 1, 2: [root, leaf], 3: n_values, 4: [row_group]})
