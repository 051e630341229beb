"""p99 by path in DuckDB, which reads an access log fastest as a table parted by spaces."""

import sys

import duckdb

QUANTILES = {"exact": "quantile_disc", "approximate": "approx_quantile"}
COLUMNS = ("client", "ident", "who", "day", "zone", "request", "status", "bytes", "site", "agent")

method, log = sys.argv[1:]
columns = dict.fromkeys(COLUMNS, "VARCHAR") | {"seconds": "DOUBLE"}
query = f"""
    SELECT split_part(request, ' ', 2) AS path, {QUANTILES[method]}(seconds, 0.99)
    FROM read_csv(?, delim=' ', quote='"', escape='"', header=false, auto_detect=false,
                  columns={columns})
    GROUP BY path
"""
for row in duckdb.execute(query, [log]).fetchall():
    print(*row)
