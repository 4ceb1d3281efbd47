"""Run the Python blocks of the manual as a reader who pastes them would.

The blocks of a page run in order, as one script, in a new process and an empty folder.
A script that the page includes counts as a block, and every example must be included.
A page fails if its code raises an error or gives a warning that the reader would see.
A ``text`` block directly below a Python block shows what that block prints, and is
compared with what it does print. ``--update`` rewrites those that differ.
A block below ``<!-- needs module -->`` is skipped, with a notice, if that is installed
but cannot be imported, as when it lags behind scikit-learn.

Usage: python .ci/check_pages.py [--update] [page.md ...]
"""

import argparse
import importlib
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
# All of the package's warnings, ConvergenceWarning too, are of one of these kinds.
FATAL_WARNINGS = ("UserWarning", "RuntimeWarning", "FutureWarning")
TIME_LIMIT = 300  # seconds for a page; only a page that hangs should reach it
END_OF_BLOCK = "-- end of block --"

BLOCK = re.compile(
    r"(?:^<!-- needs (?P<module>\w+) -->\n+)?"
    r"^ *```(?:python|\{literalinclude\} (?P<script>\S+\.py))\n(?P<code>.*?)^ *```$"
    r"(?:\s*```text\n(?P<output>.*?)^ *```$)?",
    re.DOTALL | re.MULTILINE,
)
DECIMAL = re.compile(r"(-?\d+\.\d+)")


class Block(NamedTuple):
    line: int  # the line of the page on which the code begins
    code: str
    output: slice | None  # the part of the page that shows what the code prints


class PageError(Exception):
    """What is wrong with a page."""


def code_of(found: re.Match, page: Path) -> str:
    if found["script"] is None:
        return textwrap.dedent(found["code"])
    script = str((page.parent / found["script"]).resolve())
    return f"import runpy; runpy.run_path({script!r}, run_name='__main__')\n"


def can_run(found: re.Match, page: Path) -> bool:
    if (module := found["module"]) is None:
        return True
    try:
        importlib.import_module(module)
    except ImportError as error:
        if error.name == module:
            raise PageError(f"It needs {module}, which is not installed.") from None
        print(f"{page.name} SKIPS the block that needs {module}: {error}", flush=True)
        return False
    return True


def read_blocks(page: Path, text: str) -> list[Block]:
    return [
        Block(
            text.count("\n", 0, found.start("code")) + 1,
            code_of(found, page),
            None if found["output"] is None else slice(*found.span("output")),
        )
        for found in BLOCK.finditer(text)
        if can_run(found, page)
    ]


def as_script(blocks: list[Block]) -> str:
    """Join the blocks, padded so that a traceback gives the page's line numbers."""
    script = ""
    for block in blocks:
        script += "\n" * (block.line - 1 - script.count("\n"))
        script += f"{block.code}print({END_OF_BLOCK!r})\n"
    return script


def agree(shown: str, printed: str) -> bool:
    """Compare two outputs, apart from spaces and from rounding in a last decimal."""
    shown_parts, printed_parts = DECIMAL.split(shown), DECIMAL.split(printed)
    if len(shown_parts) != len(printed_parts):
        return False
    # The parts alternate between other text and decimal numbers.
    words = zip(shown_parts[::2], printed_parts[::2], strict=True)
    numbers = zip(shown_parts[1::2], printed_parts[1::2], strict=True)
    return all(a.split() == b.split() for a, b in words) and all(
        abs(float(a) - float(b)) < 1.5 * min(last_place(a), last_place(b))
        for a, b in numbers
    )


def last_place(decimal: str) -> float:
    return 10.0 ** -len(decimal.partition(".")[2])


def run_blocks(name: str, blocks: list[Block]) -> list[str]:
    """Return what each block prints, or raise PageError."""
    options = [f"-Werror::{kind}" for kind in FATAL_WARNINGS]
    # Agg draws without a window, and warns that it cannot show one.
    options.append("-Wignore:FigureCanvasAgg is non-interactive")
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, name)
        script.write_text(as_script(blocks), encoding="utf-8")
        try:
            result = subprocess.run(
                [sys.executable, *options, script],
                cwd=folder,
                env={**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
                capture_output=True,
                encoding="utf-8",
                timeout=TIME_LIMIT,
            )
        except subprocess.TimeoutExpired:
            raise PageError(f"It did not finish within {TIME_LIMIT} s.") from None
    *outputs, _ = result.stdout.split(END_OF_BLOCK + "\n")
    if result.returncode or len(outputs) != len(blocks):
        raise PageError(result.stderr or "It stopped before its last block ended.")
    return [re.sub(r" +\n", "\n", output) for output in outputs]


def check(page: Path, text: str, update: bool) -> None:
    """Raise PageError if the page's code fails, or prints other than what it shows."""
    blocks, faults = read_blocks(page, text), []
    outputs = run_blocks(page.name, blocks)
    # Going backwards, a replacement does not move the text that is still to be read.
    for block, printed in zip(blocks[::-1], outputs[::-1], strict=True):
        if block.output is None or agree(text[block.output], printed):
            continue
        faults.append(
            f"The block on line {block.line} prints\n{printed}"
            f"but the page shows\n{text[block.output]}"
        )
        text = text[: block.output.start] + printed + text[block.output.stop :]
    if faults and update:
        page.write_text(text, encoding="utf-8")
    elif faults:
        raise PageError("\n".join(faults[::-1]))


def examples_left_out() -> list[str]:
    """Return the examples that their page does not include, and so would not be run."""
    text = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    scripts = {f"examples/{path.name}" for path in ROOT.glob("docs/examples/*.py")}
    return sorted(scripts - {found["script"] for found in BLOCK.finditer(text)})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    every_page = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    parser.add_argument("pages", nargs="*", type=Path, default=every_page)
    parser.add_argument("--update", action="store_true")
    arguments, failed = parser.parse_args(), False
    if left_out := examples_left_out():
        failed = True
        print(f"examples.md does not include {', '.join(left_out)}", flush=True)
    for page in arguments.pages:
        text, start = page.read_text(encoding="utf-8"), time.perf_counter()
        if not BLOCK.search(text):
            continue
        try:
            check(page, text, arguments.update)
        except PageError as error:
            failed = True
            print(f"{page.name} FAILED\n{error}", flush=True)
        else:
            seconds = time.perf_counter() - start
            print(f"{page.name} passed in {seconds:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
