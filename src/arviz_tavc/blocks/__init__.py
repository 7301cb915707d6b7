"""Access to draws a block at a time: in memory, in a file or on Dask."""
