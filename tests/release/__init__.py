"""Holds every commit to the release: its programs keep working, and what it stored opens whole.

The tests here use only the public surface. Those marked `release` run the release itself, from git history.
"""
