"""The exact optimum of fleets with identical assets, by counting them.

Two assets are *twins* if they have the same deterioration and costs, and their nodes have the same
neighbours apart from each other. Exchanging twins changes no value. So a *counted state* holds only
how many of each class of twins are in each condition, and apart from those the condition of the
asset under the resource. Classes deteriorate independently, so an expectation is again one matrix
product along each axis of a table, now one axis for each class.
"""
