"""What flats, darks and the readings themselves tell about the detector and the axis.

Arrays are (frame, row, column) or (row, column), in the detector's own units unless a docstring
says otherwise. NaN marks a value that cannot be used.
"""
