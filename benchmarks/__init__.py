"""Rerunnable measurements. See docs/results.md and docs/speed.md for the commands."""
