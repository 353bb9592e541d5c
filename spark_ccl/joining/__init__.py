"""Each row's nearest rows, and near-duplicates.

A *query* is a row whose *matches* are wanted. The searched rows are clustered, and a query *visits*
the clusters in its candidate list. An audit chooses how many those are.
"""
