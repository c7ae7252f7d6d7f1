"""ASkotch: sampling, block solves, acceleration and stopping. It knows no Dask."""
