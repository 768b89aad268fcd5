"""The page of `cbm report`: `study` finds its facts, and `page` and `boards` lay them out."""
