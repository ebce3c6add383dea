"""Print the agreement tables of docs/published.md, from the stored runs."""

import pandas as pd

from swcore.published import stored
from swcore.published.agreement import DIFFERS
from swcore.published.compare import compare, share, tally
from swcore.published.paper import Paper
from swcore.published.papers import PAPERS

_HEADINGS = (
    "Table",
    "Shows",
    "Trials",
    "Cells compared",
    "Within 3 errors",
    "Differ",
    "Known discrepancy",
    "Within 3, outside it",
    "Within 3, as it reproduces",
)


def _within(compared: pd.DataFrame) -> str:
    counts = tally(compared)
    return share(counts["within_three"]) if counts["compared"] else ""


def agreement_table(paper: Paper) -> str:
    """The paper's stored run, as a Markdown table."""
    results, lines = stored.load(paper).results, [_HEADINGS, ("---",) * len(_HEADINGS)]
    for number, title in sorted(paper.tables.items(), key=lambda item: (len(item[0]), item[0])):
        rows = paper.rows([number])
        cells = paper.cells(rows)
        compared = compare(rows, cells, results)
        counts, known = tally(compared), compared["discrepancy"] != ""
        trials = compared.loc[compared["trials"] > 0, "trials"].agg(["min", "max"]).dropna()
        other = any(cell.reproduced for cell in cells)
        lines.append(
            (
                number,
                title,
                "–".join(f"{count:,.0f}" for count in trials.unique()) or "formula",
                f"{counts['compared']}" + f" of {len(rows)}" * (counts["compared"] < len(rows)),
                _within(compared),
                str(counts[DIFFERS]),
                f"{known.sum()} cells" if known.any() else "",
                _within(compared[~known]) if known.any() else "",
                _within(compare(rows, cells, results, as_reproduced=True)) if other else "",
            )
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    for each in PAPERS.values():
        print(f"### {each.name}\n\n{agreement_table(each)}\n")
