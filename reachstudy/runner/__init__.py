"""Computing a study on Dask workers."""
