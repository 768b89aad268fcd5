import runpy
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("table", ["by_worn_assets", "structure"])
def test_the_quick_tables_of_the_page_are_up_to_date(table):
    script = runpy.run_path(str(DOCS / "figures" / "regenerate.py"))
    assert script["markdown"](script[table]()) in (DOCS / "findings.md").read_text(encoding="utf-8")
