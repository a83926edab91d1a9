"""The wording of every `Diagnostic`, which the summary, the warnings and the tables share."""
