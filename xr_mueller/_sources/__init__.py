"""From a place to a Dataset. A reader in `formats` only describes its file; all that follows is the same for each.

`detect` chooses the reader, `contents` decodes what it describes and finds the matrix, `opening` joins sources.
"""
