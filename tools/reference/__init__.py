"""Generate surface/ and the generated pages of docs/reference/ from the code.

Each module covers one part of the public surface. Its `facts` function yields the lines of a file
in surface/, and its `page` function, where there is one, returns a page of the manual.
"""
