"""The page of `cbm report`: `page` lays out an `analysis.study`."""
