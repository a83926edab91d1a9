"""The figures. They do not modify matplotlib's settings, and import pyplot only in ``show()``."""
