"""The public result objects, whose methods call the pipeline, the diagnostics and the reports."""
