"""What flats, darks and the readings themselves tell about the detector and the axis.

Each `check_*` function takes frames, or statistics of them, and returns a value with a `Finding`.
pipeline.py runs them in order. None of them opens a file or logs.

Arrays are (frame, row, column) or (row, column), in the detector's own units unless a docstring
says otherwise. NaN marks a value that cannot be used.
"""
