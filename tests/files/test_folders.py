import polars as pl

from fractile.files.folders import parquet_array


def test_folders_give_their_keys_as_columns_and_leftovers_are_passed_over(tmp_path):
    for folder in ("store=1", "store=2.5", "_temporary/0", "store=1/.trash"):
        (tmp_path / folder).mkdir(parents=True)
        pl.DataFrame({"units": [3, 4]}).write_parquet(tmp_path / folder / "part.parquet")
    assert parquet_array(tmp_path, ["store", "units"]).compute().tolist() == [[1, 3], [1, 4], [2.5, 3], [2.5, 4]]
