"""The names that `document` and `matrices` now hold."""

from cbm_gym.files.document import AssetReader, listed_assets, listed_resources  # noqa  # OLD NAME
from cbm_gym.files.matrices import read_deterioration  # noqa  # OLD NAME
