"""Parses formula text into terms, without reading any row of the data.

Formulaic supplies the term algebra, but its grammar lacks set builders, ``fe()`` and ``|``. An
error must also give its position in the text, and a high power of a long sum must be rejected
before it is expanded.
"""
