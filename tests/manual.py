"""Running the manual's code, and writing what it prints and draws into the pages.

    python -m tests.manual [PAGE ...]

A Python block is followed by a text block with its output, if it has any, and then by its picture, if it shows one.
"""

import io
import math
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?(?P<picture>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL,
)
NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)")


def run(example, page, namespace):
    """What it prints."""
    plt.close("all")
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(example["code"], str(page), "exec"), namespace)
    return printed.getvalue()


def same_output(found, shown):
    """The same words, and numbers to a hundredth or their last digit. Refits may take other roads in another JAX."""
    found, shown = (NUMBER.split(re.sub(r"(?m)^Refits: .*", "", text)) for text in (found, shown))
    words = [["".join(part.split()) for part in parts[::2]] for parts in (found, shown)]
    return words[0] == words[1] and all(map(_same_number, found[1::2], shown[1::2]))


def _same_number(found, shown):
    decimals = re.fullmatch(r".*\.(\d+)", shown)
    last_digit = 1.5 * 10.0 ** -len(decimals[1]) if decimals else 1e-6
    return math.isclose(*(float(text.replace(",", "")) for text in (found, shown)), rel_tol=0.01, abs_tol=last_digit)


def rewrite(page):
    namespace = {}

    def with_results(example):
        printed = run(example, page, namespace)
        if example["path"]:
            plt.savefig(page.parent / example["path"], dpi=100, bbox_inches="tight", metadata={"Software": None})
        output = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{example['code']}```\n{output}{example['picture'] or ''}"

    page.write_text(EXAMPLE.sub(with_results, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["figure.figsize"] = (6, 3.6)
    for each in [Path(name) for name in sys.argv[1:]] or PAGES:
        rewrite(each)
