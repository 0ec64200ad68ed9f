"""How the examples print their results."""


def show(rows: list[dict[str, object]]) -> None:
    """Print rows that have the same keys as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print("\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines), end="\n\n")
