"""Whole commands with no tuning flags, judged against independent answers.

    python benchmarks/gauntlet.py [GROUP ...] [--seed N] [--quick]

The groups are the folders of ../shared/gauntlet, whose own runner does the fitting and judging.
Times are CPU time with a warm cache, in multiples of importing the usual libraries.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from common import SHARED, begin, command_line, print_table

GROUPS = ("ordinary", "field", "populations", "large")
ROW = re.compile(r"(\S+) +(\D+?) +([\d.]+) of (\d+) *(?:error ([\d.]+).*?, (dynamics=.*))?")


def rows(folder: Path, seed: int) -> Iterator[list]:
    flags = ["--seed", seed, "--command", Path(sys.executable).with_name("skm-infer")]
    command = map(str, [sys.executable, SHARED / "gauntlet/run.py", folder, *flags])
    with subprocess.Popen(list(command), stdout=subprocess.PIPE, text=True) as runner:
        for found in filter(None, map(ROW.match, runner.stdout or ())):
            name, verdict, time, allowed, error, settings = found.groups("")
            used = [pair.split("=") for pair in settings.split() if not pair.endswith("None")]
            method = ", ".join(
                {"dt": f"dt {value[:6]}", "particles": f"N {value}"}.get(key, value)
                for key, value in used
            )
            yield [name, verdict, error, time, allowed, method]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", default=GROUPS)
    parser.add_argument("--seed", type=int, default=1)
    flags = begin(parser)
    header = ["case", "verdict", "error over tolerance", "time", "allowed", "settings used"]
    for group in ["ordinary/bursts"] if flags.quick else flags.groups:
        print_table(group, header, rows(SHARED / "gauntlet" / group, flags.seed))


if __name__ == "__main__":
    main()
