"""How each kind of column becomes features, on a scale where two ordinary rows differ by about 1.

Beside its features, every column reports a novelty: how far a cell lies outside anything that training showed,
such as a blank in a column that was always filled. Novelties are zero on the training rows, so they can all share
one feature.

A block encodes all of a table's numbers, or all of its categories, in one go, so that one row costs few calls. It takes
the table as its coders `read` it, by column, and writes into the matrix of features, by row. Private.
"""
