"""Write the table that flights.toml reads: python pipelines/flights.py"""

from pathlib import Path

from krr_dask.datasets import load_flights

TABLE = Path(__file__).resolve().parent.parent / "runs" / "flights.csv"
ROWS = 60_000

if __name__ == "__main__":
    X, y = load_flights(raw=True)
    TABLE.parent.mkdir(exist_ok=True)
    X.assign(air_time=y)[:ROWS].to_csv(TABLE, index_label="flight")
    print(f"Wrote {ROWS:,} flights to {TABLE}")
