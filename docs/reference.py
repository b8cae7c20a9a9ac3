"""Build the reference from the docstrings with pdoc, and check its links.

python docs/reference.py [FOLDER]
"""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import pdoc
from torch import nn

import alia_torch


def tidy(cls: pdoc.doc.Class) -> None:
    """Keep a class's constructor and its own members, without what they inherit from `nn.Module`'s manual."""
    names = {"__init__", *(member.name for member in cls.own_members)} - {"extra_repr"}
    cls.members = {name: member for name, member in cls.members.items() if name in names}
    cls.own_members = list(cls.members.values())
    for name, member in cls.members.items():
        if hasattr(nn.Module, name) and member.docstring == inspect.getdoc(getattr(nn.Module, name)):
            member.docstring = ""


def build(folder: Path) -> None:
    for old in folder.rglob("*.html"):
        old.unlink()
    # pdoc follows `__all__` into the public packages, and keeps what it has read.
    for module in pdoc.extract.walk_specs(["alia_torch"]):
        for cls in pdoc.doc.Module.from_name(module).classes:
            tidy(cls)
    pdoc.render.configure(docformat="google", show_source=False, footer_text=alia_torch.__version__)
    pdoc.pdoc("alia_torch", output_directory=folder)


def broken_links(folder: Path) -> Iterator[str]:
    """Those to a page or an anchor that is not there. Links to other sites are not followed."""
    pages = {page.resolve(): page.read_text(encoding="utf-8") for page in folder.rglob("*.html")}
    for page, text in pages.items():
        markup = re.sub(r"<script.*?</script>", "", text, flags=re.DOTALL)
        for file, anchor in re.findall(r'href="(?!https?:)([^"#]*)#?([^"]*)"', markup):
            target = pages.get((page.parent / file).resolve() if file else page)
            if target is None or (anchor and f'id="{anchor}"' not in target):
                yield f"{page.name} links to {file}#{anchor}, which is not there"


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/reference")
    build(folder)
    if broken := sorted(set(broken_links(folder))):
        sys.exit("\n".join(broken))
    print(f"Open {folder / 'index.html'}")
