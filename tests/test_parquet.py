"""What we write, Arrow must read back exactly."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from reachstudy.store.parquet import to_parquet
from reachstudy.store.parquet_pages import _PAGE_VALUES
from reachstudy.store.schema import TRACES


def random_traces(lengths):
    """Random bits, so NaNs of every kind too; each list in a row has that row's length."""
    generator, offsets = np.random.default_rng(len(lengths)), np.cumsum([0, *lengths])

    def column(kind):
        is_list = pa.types.is_list(kind)
        bits = generator.integers(-(2**63), 2**63, offsets[-1] if is_list else len(lengths))
        values = bits if kind == pa.int64() else bits.view(float)
        return pa.ListArray.from_arrays(offsets, values, kind) if is_list else values

    return pa.table([column(field.type) for field in TRACES], TRACES)


def bits(table):
    arrays = [column.combine_chunks() for column in table.columns]
    lengths = [a.value_lengths() for a in arrays if pa.types.is_list(a.type)]
    flat = [a.flatten() if pa.types.is_list(a.type) else a for a in arrays]
    return [array.to_numpy().tobytes() for array in flat + lengths]


def written(table):
    return pq.ParquetFile(pa.BufferReader(b"".join(to_parquet(table))))


def read_back(table):
    file = written(table)
    assert file.schema_arrow == TRACES
    assert bits(file.read()) == bits(table)
    return file.metadata


@pytest.mark.parametrize(
    ("rows", "length"),
    [
        *[(1, 1), (7, 3), (8, 2), (129, 9), (2**16, 1), (2**16 + 1, 3), (300, 500)],
        *[(_PAGE_VALUES, 1), (_PAGE_VALUES + 1, 3)],
    ],
)
def test_lists_of_one_length_are_written_by_us(rows, length):
    assert read_back(random_traces([length] * rows)).created_by == "reachstudy"


@pytest.mark.parametrize("lengths", [[], [0, 0], [2, 0, 2], [1, 3]])
def test_other_lists_are_left_to_arrow(lengths):
    assert "arrow" in read_back(random_traces(lengths)).created_by


@pytest.mark.parametrize(
    ("rows", "least", "most"),
    [
        *[(1, 0, 0), (13, 0, 12), (13, -1, 5), (300, 0, 255), (300, 0, 256)],
        *[(70_001, 1, 2**16 - 1), (70_001, 0, 2**16), (2**18 + 3, 0, 9)],
        (4 * _PAGE_VALUES + 3, 0, 9),
    ],
)
def test_counts_on_both_sides_of_the_dictionarys_limits(rows, least, most):
    steps = np.linspace(least, most, rows).round().astype(int)
    table = random_traces([2] * rows).set_column(
        TRACES.names.index("steps"), TRACES.field("steps"), [steps]
    )
    column = read_back(table).row_group(0).column(TRACES.names.index("steps"))
    assert column.has_dictionary_page == (least >= 0 and most < 2**16)


@pytest.mark.parametrize("rows", [3, 9, 2**18 + 1, 4 * _PAGE_VALUES + 1])
@pytest.mark.parametrize(("usual", "odd"), [(np.nan, np.nan), (0.0, -0.0), (-0.0, -0.0), (2.5, 3)])
def test_a_column_is_constant_only_if_all_its_bits_are(rows, usual, odd):
    values = np.full(3 * rows, usual)
    values[1] = odd
    lists = pa.ListArray.from_arrays(np.arange(rows + 1) * 3, values, TRACES.field("x").type)
    table = pa.table([values[:rows], lists], pa.schema(map(TRACES.field, ["lambda0", "x"])))
    file = written(table)
    assert bits(file.read()) == bits(table)
    for column in map(file.metadata.row_group(0).column, (0, 1)):
        assert column.has_dictionary_page == (repr(usual) == repr(odd))


@pytest.mark.parametrize(
    "entries", [["one"], ["", 'naïve, "quoted"\n', "x" * 300], [-1, 2**62], range(2**16 + 1)]
)
@pytest.mark.parametrize("nullable", [False, True])
def test_dictionaries_and_optional_columns(entries, nullable):
    indices = np.random.default_rng(0).integers(len(entries), size=1001, dtype=np.int32)
    indices[-1] = len(entries) - 1
    coded = pa.DictionaryArray.from_arrays(indices, pa.array(entries))
    lists = pa.ListArray.from_arrays(np.arange(1002) * 2, np.arange(2002.0), TRACES.field("x").type)
    arrays = {
        "coded": coded,
        "real": pa.array(indices / 7),
        "whole": pa.array(-indices.astype(int)),
        "list": lists,
    }

    def table():
        fields = [pa.field(name, array.type, nullable) for name, array in arrays.items()]
        return pa.table(list(arrays.values()), pa.schema(fields))

    file = written(table())
    arrays["coded"] = coded.dictionary_decode()
    assert file.metadata.created_by == "reachstudy"
    assert file.read().equals(table())


@pytest.mark.parametrize("values", [[1.5, None], ["plain", "text"]])
def test_nulls_and_plain_text_are_left_to_arrow(values):
    assert written(pa.table({"column": values})).read()["column"].to_pylist() == values


def test_slices_and_chunks():
    table = random_traces([3] * 50)
    read_back(table.slice(11, 20))
    read_back(pa.concat_tables([table.slice(40), table.slice(0, 3)]))


@pytest.mark.parametrize("lengths", [[2, 2], [2, 1]])
def test_only_floats_are_split_into_bytes(lengths):
    """DuckDB 1.3, for one, refuses integers that are."""
    group = read_back(random_traces(lengths)).row_group(0)
    for column in map(group.column, range(group.num_columns)):
        assert ("BYTE_STREAM_SPLIT" in column.encodings) == (column.physical_type == "DOUBLE")
