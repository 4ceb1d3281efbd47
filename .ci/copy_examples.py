"""Copy the scripts in docs/examples/ into docs/examples.md.

The page holds the code itself, not a Sphinx directive, so that it can also be read as a
plain file. Each copy follows a comment that names its script. With ``--check`` nothing
is written, and it is an error if the page is out of date.

Usage: python .ci/copy_examples.py [--check]
"""

import argparse
import ast
import re
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"
COPY = re.compile(
    r"(?P<opening><!-- Copied from examples/(?P<name>\S+) .*-->\s+```python\n)"
    r"(?s:.*?)^```$",
    re.MULTILINE,
)
# A script saves its picture if it is given a path. Pasted code has no command line.
SAVE_OR_SHOW = re.compile(
    r"^if len\(sys\.argv\) > 1:\n.*\nelse:\n +plt\.show\(\)$", re.MULTILINE
)


def code_to_paste(script: Path) -> str:
    """Return the script without its docstring and its use of the command line."""
    source = script.read_text(encoding="utf-8")
    docstring = ast.parse(source).body[0]
    code = "".join(source.splitlines(keepends=True)[docstring.end_lineno :])
    code = SAVE_OR_SHOW.sub("plt.show()", code).replace("import sys\n", "")
    return code.lstrip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--check", action="store_true")
    check = parser.parse_args().check
    page = DOCS / "examples.md"
    old = page.read_text(encoding="utf-8")
    scripts = {path.name: code_to_paste(path) for path in DOCS.glob("examples/*.py")}
    if unmatched := scripts.keys() ^ {copy["name"] for copy in COPY.finditer(old)}:
        sys.exit(f"In only one of examples/ and examples.md: {sorted(unmatched)}")
    new = COPY.sub(lambda copy: f"{copy['opening']}{scripts[copy['name']]}```", old)
    if not check:
        page.write_text(new, encoding="utf-8")
    elif new != old:
        sys.exit("docs/examples.md is out of date. Run: python .ci/copy_examples.py")


if __name__ == "__main__":
    main()
