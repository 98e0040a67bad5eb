"""Tables, as text or in Excel, however people save them.

`reader` decodes a file, `layout` finds its header and rows, and the `Table` says which column
holds what, and turns cells into numbers.
"""
