"""The exact optimum of teams, and of long repairs.

The resources' nodes and busy periods are one *configuration*, and the expectation is still one
matrix product along each asset's axis. Three things keep the work small:

- Resources are interchangeable, so their places are sorted.
- An asset under repair is in condition 0, so it has no axis in such a configuration.
- The resources choose one after another, which adds their counts of options up, where choosing
  together would multiply them.
"""
