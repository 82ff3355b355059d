"""``--each``: what has come of every source, in one table."""

from collections.abc import Iterable
from typing import Any

from xr_mueller._cli import report, terminal
from xr_mueller._core.counts import FLAGS, VERDICTS, totals
from xr_mueller._errors import MuellerError, listing


def show(records: Iterable[dict[str, Any]], used: dict[str, Any], json: bool) -> None:
    """A source that fails is named at once, and again at the end. `used` is the test, if there is one."""
    found, failed = [], []
    for record in records:
        found.append(record)
        if "error" in record:
            failed.append(record["source"])
            terminal.note(f"error: {record['source']}: {record['error']}")
    sums = {FLAGS[flag]: sum(record.get(FLAGS[flag], 0) for record in found) for flag in VERDICTS}
    overall = totals(sums) if used else {}
    if json:
        terminal.show(report.as_json(overall | used | {"failed": len(failed), "sources": found}))
    else:
        test = f": {report.described_test(used, 'from the noise of each')}" if used else ""
        head = f"{len(found):,} source{'s' * (len(found) > 1)}{test}"
        terminal.show(f"{head}\n{report.sources_table(found, overall)}")
        if advised := [record["source"] for record in found if record.get("advice")]:
            terminal.note(f"There is advice for {listing(advised)}. To read it, check one alone.")
    if failed:
        raise MuellerError(
            f"{len(failed):,} of {len(found):,} sources failed: {listing(failed)}. Mend them, and run again."
        )
