"""Tables as Parquet files."""

import pyarrow as pa
import pyarrow.parquet as pq


def to_parquet(table: pa.Table, notes: dict[str, str]) -> pa.Buffer:
    lists = [f"{f.name}.list.element" for f in table.schema if pa.types.is_list(f.type)]
    scalars = [f.name for f in table.schema if not pa.types.is_list(f.type)]
    reals = [f.name for f in table.schema if f.type == "double"]
    # Splitting floats into their bytes makes them compress. DuckDB refuses integers that are.
    encodings = dict.fromkeys(reals + lists, "BYTE_STREAM_SPLIT")
    encodings |= dict.fromkeys(("steps", "evaluations"), "DELTA_BINARY_PACKED")
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        table.schema,
        compression="lz4",
        column_encoding=encodings,
        data_page_size=2**18,
        write_batch_size=2**13,
        use_dictionary=[f.name for f in table.schema if f.type == "string" or f.name == "case_id"],
        write_statistics=scalars,
    ) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(notes)
    return sink.getvalue()
