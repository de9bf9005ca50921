"""Which variables can go. After pass 1, all the work is on the driver, on a bounded sample.

sample --> trials: the loss with some variables replaced together --> search: one more at a time --> Selection
"""
