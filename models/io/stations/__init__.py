"""Tables of GNSS stations.

`formats` knows the programs whose columns are fixed, `columns` reads any other header, and
`reader` makes a DataFrame of either.
"""
