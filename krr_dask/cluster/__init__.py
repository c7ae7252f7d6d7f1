"""The row shards, in this process or on Dask workers, behind one small interface."""
