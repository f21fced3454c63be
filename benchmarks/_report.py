"""The table that every benchmark prints."""

import os
from pathlib import Path

DATA = Path(os.environ.get("SYNCHROSCOPE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


class Report:
    """Prints Markdown rows as they are measured."""

    def __init__(self, title: str) -> None:
        print(f"\n### {title}\n\n| Figure | Measured | Peer | Target |\n|---|---|---|---|", flush=True)

    def row(self, figure: str, measured: str, peer: str = "", target: str = "", met: bool = True) -> None:
        verdict = f"{target}: {'met' if met else 'MISSED'}" if target else ""
        print(f"| {figure} | {measured} | {peer} | {verdict} |", flush=True)
