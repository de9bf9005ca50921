"""Holds every commit to the releases: their programs keep working, and what they stored opens whole.

The snapshots pin today's numbers and messages, so that each change to one shows in a diff, with its reason.
"""
