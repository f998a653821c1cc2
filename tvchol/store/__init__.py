"""The Zarr store, which docs/store.md describes. Other code asks `read.Stored` for arrays by their meaning.

`variables.py` declares what a store holds, `layout.py` how it is cut, and `create.py` writes each stage's part.
Only `migrate.py` knows the formats of earlier releases.
"""
