"""Donor ghosts: a variable takes real values from rows that the other variables make alike.

sample --> responses: what is to be predicted of each variable --> scores: those predictions, fitted on
one half of the sample --> cells of the other half's rows, alike in their scores --> each row's donors
"""
