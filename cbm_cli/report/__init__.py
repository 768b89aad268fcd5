"""The page of `cbm report`: `page` and `boards` lay out an `analysis.study`."""
