"""The code in each release's manual still runs.

tests/samples/manuals has a file for each release, which is never edited. A line "#### page" opens
the code of a page, and "####" parts its blocks. A page whose blocks are all in a later release is
left out. Here a page runs up to its last block that today's manual lacks, since test_manual.py runs
the others.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from skde import benchmark

ROOT = Path(__file__).parents[2]
TODAY = "".join(page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])


def programs():
    for file in sorted(ROOT.glob("tests/samples/manuals/*.txt")):
        _, *parts = re.split(r"^#### (.+)\n", file.read_text("utf-8"), flags=re.MULTILINE)
        for page, code in zip(parts[::2], parts[1::2]):
            blocks = code.split("####\n")
            while blocks and f"```python\n{blocks[-1]}```" in TODAY:
                blocks.pop()
            if blocks:
                yield pytest.param("".join(blocks), id=f"{file.stem}-{page}")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("program", list(programs()))
def test_the_code_on_a_page_of_a_release_runs(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "workers=" in program:  # so that no process outlives the test
        program = program.replace("LocalCluster(", "LocalCluster(processes=False, ")  # quicker
        subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
        return

    def compare_briefly(*arguments, **options):
        return compare(*arguments, **options | {"budget": min(options.get("budget", 20), 20)})

    compare = benchmark.compare
    monkeypatch.setattr(benchmark, "compare", compare_briefly)
    exec(program, {"__name__": "__main__"})
