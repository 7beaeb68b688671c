"""The adapter for storage: it reads data into a `Dataset`, and writes packs and finished runs.

Reading is a pipeline of four stages. Each has one job, and hands one type to the next.

    1. formats/   paths and frames -> Table     named columns, not yet interpreted
    2. schema/    Table            -> Layout    which columns hold times, ids and values
    3. sources/   Table and Layout -> Source    series and their times, in memory or on Spark
    4. read.py    Sources          -> Dataset   targets and a panel of candidates on one grid

`time/` holds what the stages share about time: parsing it, and aligning a source with a grid.
`arrow.py`, `cells.py` and `limits.py` are helpers for all of them.
`packing/` writes packed panels, and `publishing/` writes and loads the output folder.
"""
