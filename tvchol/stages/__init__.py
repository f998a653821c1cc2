"""A fit's stages. Each reads a store and adds to it; `run.py` has their order.

To add one, write a function of a `Writer` that ends in `writer.commit(nodes, stages=[...])`. A kill before that commit
repeats the stage, and one after it never does. A stage that must see draws first can run the
others on a store in memory, as `lagged.py` does.
"""
