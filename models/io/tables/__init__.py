"""Tables, as text or in Excel, however people save them.

`reader` decodes a file, `layout` finds its header and rows, the `Table` turns cells into numbers,
and `columns` says which column holds what.
"""
