"""Record and upload under random fault schedules, and print each schedule that violates an invariant.

`schedules/invariants.py` defines the invariants. `--first SEED --count 1` reproduces a schedule. The exit
status is 1 if any schedule fails.
"""

import argparse
import sys
import time
from collections import Counter

from schedules.invariants import run_schedule
from schedules.schedule import generate_schedule


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=1000)
    arguments = parser.parse_args()
    schedules = [generate_schedule(arguments.first + index) for index in range(arguments.count)]
    reports, failed_seeds = [], []
    for schedule in schedules:
        reports.append(report := run_schedule(schedule))
        if report.violations:
            failed_seeds.append(schedule.seed)
            print(f"FAILED {schedule}", *report.violations, sep="\n", flush=True)
        if len(reports) % 100 == 0:
            print(f"{len(reports)} of {len(schedules)} schedules completed", file=sys.stderr, flush=True)
    fault_counts = Counter(fault.kind.name for schedule in schedules for fault in schedule.faults)
    simulated_s = sum(schedule.duration_s for schedule in schedules)
    print(
        f"{fault_counts.total():,} faults of {len(fault_counts)} kinds in {simulated_s:,.0f} simulated s\n"
        f"CPU time: {time.process_time():.0f} s\n"
        f"values checked: {sum(report.checked_count for report in reports):,}\n"
        f"values marked as missing: {sum(report.missing_count for report in reports):,}\n"
        f"values that need an exception: {sum(report.exempt_count for report in reports):,}\n"
        f"maximum alignment error: {1000 * max(report.max_alignment_error_s for report in reports):.0f} ms\n"
        f"{len(failed_seeds)} of {len(schedules)} schedules failed"
        + (f": seeds {failed_seeds}" if failed_seeds else "")
    )
    return 1 if failed_seeds else 0


if __name__ == "__main__":
    sys.exit(main())
