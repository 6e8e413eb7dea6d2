"""The kinds of sensor. `table.py` lists them, and `kind.py` says what an entry holds."""
