"""Run the Python blocks of the manual as a reader who pastes them would.

The blocks of a page run in order, as one script, in a new process and an empty folder.
A page fails if its code raises an error or gives a warning that the reader would see.
A ``text`` block directly below a Python block shows what that block prints, and is
compared with what it does print.

Usage: python .ci/check_pages.py [page.md ...]
"""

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
    r"^ *```python\n(?P<code>.*?)^ *```$(?:\s*```text\n(?P<output>.*?)^ *```$)?",
    re.DOTALL | re.MULTILINE,
)
DECIMAL = re.compile(r"(-?\d+\.\d+)")


class Block(NamedTuple):
    line: int  # the line of the page on which the code begins
    code: str
    output: str | None


def read_blocks(page: Path) -> list[Block]:
    text = page.read_text(encoding="utf-8")
    return [
        Block(
            text.count("\n", 0, found.start("code")) + 1,
            textwrap.dedent(found["code"]),
            found["output"],
        )
        for found in BLOCK.finditer(text)
    ]


def as_script(blocks: list[Block]) -> str:
    """Join the blocks, each on its own lines, so that a traceback gives the page's."""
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


def find_faults(page: Path, blocks: list[Block]) -> list[str]:
    options = [f"-Werror::{kind}" for kind in FATAL_WARNINGS]
    # Agg draws without a window, and warns that it cannot show one.
    options.append("-Wignore:FigureCanvasAgg is non-interactive")
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, page.name)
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
            return [f"It did not finish within {TIME_LIMIT} s."]
    *outputs, _ = result.stdout.split(END_OF_BLOCK + "\n")
    if result.returncode or len(outputs) != len(blocks):
        return [result.stderr or "It stopped before the end of its last block."]
    return [
        f"The block on line {block.line} prints\n{printed}"
        f"but the page shows\n{block.output}"
        for block, printed in zip(blocks, outputs, strict=True)
        if block.output is not None and not agree(block.output, printed)
    ]


def main() -> int:
    pages = [Path(name) for name in sys.argv[1:]]
    failed = False
    for page in pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        if not (blocks := read_blocks(page)):
            continue
        start = time.perf_counter()
        faults = find_faults(page, blocks)
        verdict = "FAILED" if faults else "passed"
        seconds = time.perf_counter() - start
        print(
            f"{page.name} {verdict} in {seconds:.0f} s", *faults, sep="\n", flush=True
        )
        failed = failed or bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
