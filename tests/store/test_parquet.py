"""Other programs read a results folder, and agree."""

import duckdb
import pandas as pd
import polars
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from support import sobol

import reachstudy
from reachstudy.store.schema import DATASETS, PROGRESS


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    """It has nulls, empty lists and NaN."""
    free = {"minimize": "sqrt(x1 - 1)", "start": [1]}
    study = {"problems": ["paper", "free"], "problem": {"free": free}, "starts": sobol(16)}
    study["schemes"] = ["powell", "scipy:SLSQP"]
    return reachstudy.run(study, tmp_path_factory.mktemp("out"), client).folder


@pytest.mark.parametrize("dataset", DATASETS)
def test_pandas_polars_and_duckdb_agree(folder, dataset):
    files, keys = f"{folder}/{dataset}/*.parquet", ["run_id", "cycle"][: 1 + (dataset == "traces")]
    ours = getattr(reachstudy.load(folder), dataset)()
    plain = pd.read_parquet(folder / dataset).sort_values(keys, ignore_index=True)
    shared = ours.columns.intersection(plain.columns)
    assert set(plain.columns) - set(shared) <= set(PROGRESS)
    pd.testing.assert_frame_equal(plain[shared], ours[shared], check_exact=True)
    for theirs in (
        polars.read_parquet(files).to_pandas(),
        duckdb.read_parquet(files).to_arrow_table().to_pandas(),
    ):
        ordered = theirs.sort_values(keys, ignore_index=True)
        pd.testing.assert_frame_equal(ordered, plain, check_exact=True)


def test_a_filter_skips_files(folder):
    wanted = (ds.field("scheme") == "powell") & (ds.field("problem") == "paper")
    opened = [
        f.path for f in ds.dataset(folder / "runs").get_fragments() if f.split_by_row_group(wanted)
    ]
    assert len(opened) == len(reachstudy.load(folder).parts(scheme="powell", problem="paper")) > 0


def test_files_declare_their_types(folder):
    file = pq.ParquetFile(min((folder / "runs").iterdir()))
    assert b"ARROW:schema" in file.metadata.metadata
    assert file.schema.column(1).logical_type.type == "STRING"
