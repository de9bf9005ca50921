"""All that is known of the model libraries, a module or folder for each, behind one interface.

`base.Model` is the interface, `description` what a model can tell of its inside, and `registry` the list.
"""
