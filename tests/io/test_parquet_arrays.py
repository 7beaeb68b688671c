"""Arrays that are read page by page are exactly those that pyarrow reads."""

from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparkbpa.errors import InputError
from sparkbpa.io.formats import parquet, parquet_arrays
from sparkbpa.io.formats.parquet_arrays import ArrayColumn
from sparkbpa.io.formats.paths import File

COLUMNS = ["series_id", "values", "start"]


def table_of(arrays):
    ids = [f"s{row}" for row in range(len(arrays))]
    return pa.table([ids, arrays, np.arange(len(arrays))], COLUMNS)


def even_rows(n_rows=200, length=50, dtype="float32"):
    values = np.random.default_rng(0).poisson(3, (n_rows, length)).astype(dtype)
    return table_of(pa.array(list(values)))


def stored(table, **options):
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **options)
    return sink.getvalue().to_pybytes()


def read(content, rows=None):
    """As a task reads a file, or these `rows` of each row group, in batches of few values."""
    file = File("a.parquet", None, "a.parquet", len(content), content=content)
    groups = parquet.open_parquet_table(file, None).lazy.groups
    groups = [group.part(*rows) if rows else group for group in groups]
    with patch.object(parquet_arrays, "ARRAY_BATCH_CELLS", 700):
        return pa.Table.from_batches(parquet.read_groups(groups, COLUMNS)).select(COLUMNS)


def assert_read_by_pages(content):
    expected = pq.read_table(pa.BufferReader(content), columns=COLUMNS)
    with patch.object(pq.ParquetFile, "iter_batches", side_effect=AssertionError("the slow way")):
        assert read(content).to_pydict() == expected.to_pydict()


@settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    dtype=st.sampled_from(["float32", "float64", "int32", "int64", "uint8", "bool"]),
    longest=st.sampled_from([1, 9, 300, 2000]),
    oddity=st.sampled_from([None, None, "ragged", "null value", "null array", "empty array"]),
    kind=st.sampled_from([pa.list_, pa.large_list]),
    compression=st.sampled_from(["none", "snappy", "zstd", "gzip", "lz4", "brotli"]),
    use_dictionary=st.booleans(),
    data_page_version=st.sampled_from(["1.0", "1.0", "2.0"]),
    data_page_size=st.sampled_from([64, 1000, 1 << 20]),
    row_group_size=st.sampled_from([7, 1000]),
)
def test_any_file_gives_what_pyarrow_reads(
    seed,
    dtype,
    longest,
    oddity,
    kind,
    compression,
    use_dictionary,
    data_page_version,
    data_page_size,
    row_group_size,
):
    random = np.random.default_rng(seed)
    lengths = random.integers(1, longest + 1, 30) if oddity == "ragged" else [longest] * 30
    rows = [random.poisson(random.choice([0.05, 900]), n).astype(dtype).tolist() for n in lengths]
    odd_rows = {"null value": [*rows[0][1:], None], "null array": None, "empty array": []}
    if oddity in odd_rows:
        rows[random.integers(30)] = odd_rows[oddity]
    content = stored(
        table_of(pa.array(rows, kind(pa.from_numpy_dtype(dtype)))),
        compression=compression,
        use_dictionary=use_dictionary,
        data_page_version=data_page_version,
        data_page_size=data_page_size,
        row_group_size=row_group_size,
        dictionary_pagesize_limit=300,
        write_batch_size=int(random.choice([13, 1024])),
    )
    assert read(content).equals(pq.read_table(pa.BufferReader(content)))


@pytest.mark.parametrize("dtype", ["float32", "float64", "int32", "int64"])
@pytest.mark.parametrize("compression", ["none", "snappy", "zstd", "gzip"])
def test_ordinary_files_are_read_by_pages(dtype, compression):
    options = {"compression": compression, "data_page_size": 200, "write_batch_size": 100}
    assert_read_by_pages(stored(even_rows(dtype=dtype), **options))


def test_files_of_spark_and_polars_are_read_by_pages(spark, tmp_path):
    import polars

    table = even_rows()
    polars.from_arrow(table).write_parquet(tmp_path / "polars.parquet")
    rows = list(zip(*table.to_pydict().values(), strict=True))
    frame = spark.createDataFrame(rows, "series_id string, values array<float>, start long")
    frame.coalesce(1).write.option("parquet.page.size", 500).parquet(str(tmp_path / "spark"))
    files = list(tmp_path.rglob("*.parquet"))
    assert len(files) == 2
    for file in files:
        assert_read_by_pages(file.read_bytes())


@given(st.lists(st.integers(1, 40), min_size=1, max_size=30), st.sets(st.integers(1, 1200)))
def test_a_row_may_go_on_over_any_pages(lengths, cuts):
    """Older writers end a page anywhere."""
    edges = np.cumsum([0, *lengths])
    values = np.arange(edges[-1], dtype=np.float32)
    page_edges = [0, *sorted(cut for cut in cuts if cut < len(values)), len(values)]
    pages = []
    for first, stop in zip(page_edges, page_edges[1:]):  # noqa: B905, RUF007
        page = parquet_arrays._page_of(pa.array(values[first:stop]))
        pages.append(page._replace(row_starts=edges[(edges >= first) & (edges < stop)] - first))
    with patch.object(parquet_arrays, "ARRAY_BATCH_CELLS", 25):
        arrays = pa.concat_arrays(list(parquet_arrays._whole_rows(pages, pa.float32())))
    assert arrays.to_pylist() == [row.tolist() for row in np.split(values, edges[1:-1])]


@pytest.mark.parametrize("null_row", [None, 0, 120, 199])
def test_a_task_gets_only_its_rows_wherever_a_null_turns_up(null_row):
    rows = even_rows()["values"].to_pylist()
    if null_row is not None:
        rows[null_row][3] = None
    table = table_of(pa.array(rows))
    content = stored(table, data_page_size=100, write_batch_size=50)
    assert read(content, (90, 200)).to_pydict() == table[90:].to_pydict()
    assert read(content, (30, 150)).to_pydict() == table[30:150].to_pydict()


def test_arrays_of_a_fixed_size_keep_their_type():
    table = table_of(pa.FixedSizeListArray.from_arrays(np.arange(5000.0), 50))
    content = stored(table)
    assert read(content).equals(pq.read_table(pa.BufferReader(content)))


def test_two_columns_of_arrays_are_left_to_pyarrow():
    table = even_rows()
    source = pa.BufferReader(stored(table.append_column("more", table["values"])))
    file = pq.ParquetFile(source)
    assert ArrayColumn.find(source, file, ["values", "more"]) is None
    assert ArrayColumn.find(source, file, ["series_id", "more"]).leaf == 3


@pytest.mark.parametrize("damaged", [0, 1])
def test_a_damaged_page_is_refused(damaged):
    content = bytearray(stored(even_rows()))
    chunk = pq.read_metadata(pa.BufferReader(bytes(content))).row_group(0).column(1)
    start = (chunk.dictionary_page_offset, chunk.data_page_offset)[damaged]
    content[start : start + 40] = b"\xff" * 40
    with pytest.raises(InputError, match=r"a\.parquet cannot be read"):
        read(bytes(content))
