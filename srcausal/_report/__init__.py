"""Formats fits and diagnostics as summaries, notes, tables and plots."""
