"""Measuring an image against its readings, without knowing what might be wrong with it.

`measure` gives named figures, `checks` holds each against its limit, and `causes` names a cause
where other figures are evidence of one. docs/verdict.md describes them all.
"""
