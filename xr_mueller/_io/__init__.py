"""From a place to a Dataset. A reader in `formats` only describes its file; all that follows is the same for each.

`contents` decodes what it describes and finds the matrix in it, and `opening` joins the sources.
"""
