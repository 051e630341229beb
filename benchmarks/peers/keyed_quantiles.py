"""p50, p90 and p99 of `ms` for each key, as CSV on stdout. Arguments: PEER FILE KEY."""

import sys

SHARES = [0.5, 0.9, 0.99]


def with_duckdb(path: str, key: str, approximate: bool) -> None:
    import duckdb

    function = "approx_quantile" if approximate else "quantile_disc"
    query = f"SELECT {key}, {function}(ms, {SHARES}) FROM '{path}' GROUP BY 1 ORDER BY 1"
    duckdb.execute(f"COPY ({query}) TO '/dev/stdout' (FORMAT csv)")


def with_polars(path: str, key: str, streaming: bool) -> None:
    import polars as pl

    scans = {"jsonl": pl.scan_ndjson, "csv": pl.scan_csv, "parquet": pl.scan_parquet}
    answers = [pl.col("ms").quantile(share).alias(str(share)) for share in SHARES]
    query = scans[path.rpartition(".")[2]](path).group_by(key).agg(answers).sort(key)
    query.collect(engine="streaming" if streaming else "in-memory").write_csv(sys.stdout)


if __name__ == "__main__":
    peer, path, key = sys.argv[1:]
    name, _, manner = peer.partition(", ")
    {"DuckDB": with_duckdb, "Polars": with_polars}[name](path, key, bool(manner))
