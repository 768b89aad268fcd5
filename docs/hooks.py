"""What MkDocs needs so that the pages can stay plain Markdown, with links into the repository."""

import posixpath
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File
from typer.cli import get_docs_for_click

from cbm_cli.main import app

ROOT = Path(__file__).parents[1]
OUTWARDS = re.compile(r"\[([^\]]+)\]\(\.\./([^)#]+)\)")  # from a page that lies in docs/ itself


def on_files(files, config):
    """Give each linked file a page."""
    pages = (page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for path in {path for page in pages for _, path in OUTWARDS.findall(page)}:
        if (ROOT / path).is_file():
            text = (ROOT / path).read_text(encoding="utf-8")
            shown = text if path.endswith(".md") else f"````python\n{text}````"
            content = f"---\nsearch:\n  exclude: true\n---\n# {path}\n\n{shown}"
            files.append(File.generated(config, f"source/{path}.md", content=content))


def on_page_markdown(markdown, page, config, files):
    """Lead links to those pages, leave a folder's as text, and add the command's help."""

    def inwards(link):
        text, path = link.groups()
        return text if (ROOT / path).is_dir() else f"[{text}](source/{path}.md)"

    if page.file.src_uri == "reference/command.md":
        command = typer.main.get_command(app)
        with command.make_context("cbm", [], resilient_parsing=True) as context:
            described = get_docs_for_click(obj=command, ctx=context, name="cbm")
        return markdown + "\n" + described.partition("\n")[2]
    return markdown if posixpath.dirname(page.file.src_uri) else OUTWARDS.sub(inwards, markdown)
