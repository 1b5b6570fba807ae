"""Run `powerforms opf --gap 0.0001` against the published certified bounds, 60 s a case.

    python benchmarks/global_opf.py FOLDER

FOLDER holds the PGLib v20.07 cases. Every dispatch is checked without powerforms. Finished cases are kept under
benchmarks/runs, so a second call goes on where the first one stopped. It writes benchmarks/results/global_opf.csv and
the tables of docs/global-opf.md.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import HERE, RESULTS, RUNS, find_cases, measures, published, readable, run_once

import powerforms as pf
from powerforms.presentation.tables import as_markdown

MARK = "<!-- benchmarks/global_opf.py writes what follows -->\n"
SECONDS = 60


def summary(table: pd.DataFrame) -> pd.DataFrame:
    gaps = {"powerforms": table.gap_percent, "Published": table.gap_percent_published}
    counts = [
        {"": f"Gap at most {most}%"} | {name: int((gap <= most).sum()) for name, gap in gaps.items()}
        for most in (0.01, 0.1, 1)
    ]
    minutes = {"powerforms": round(table.seconds.sum() / 60), "Published": round(table.seconds_published.sum() / 60)}
    return pd.DataFrame([*counts, {"": "Minutes in all"} | minutes])


def report(table: pd.DataFrame) -> str:
    rest = table[(table.gap_percent > 0.01) | (table.gap_percent_published > 0.01)]
    shown = pd.DataFrame(
        {
            "Case that either leaves open": readable(rest.case),
            "Cost": rest.plan,
            "Gap, %": rest.gap_percent,
            "Published gap, %": rest.gap_percent_published,
            "Seconds": rest.seconds.round().astype(int),
            "Published seconds": rest.seconds_published.astype(int),
        }
    )
    return f"\n{as_markdown(summary(table))}\n{as_markdown(shown)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    paths, rows = find_cases(parser.parse_args().folder), []
    for case, theirs in published("opf_global").iterrows():
        result = run_once(RUNS / "global_opf" / f"{case}.json", paths[case], SECONDS, "--gap", "0.0001", job="opf")
        rows.append({"case": case} | measures(paths[case], result))
        print(*rows[-1].values(), flush=True)
        rows[-1] |= {f"{name.removeprefix('lower_')}_published": value for name, value in theirs.items()}
    table, page = pd.DataFrame(rows).round(4), HERE.parent / "docs" / "global-opf.md"
    pf.write_table(table, RESULTS / "global_opf.csv")
    page.write_text(page.read_text().partition(MARK)[0] + MARK + report(table))
    print(summary(table).to_string(index=False))


if __name__ == "__main__":
    main()
