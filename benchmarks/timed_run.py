"""Time one scenario in this process, for everyday.py, which states the method.

It reads a request as JSON and prints its answer as JSON. It runs against past releases too, so it
uses only the public interface of 1.0.0.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import swcore

COUNTS = (10, 25, 50, 100, 250, 500)


def timed(scenario: dict[str, Any], replicates: int, shift: int) -> tuple[float, Any]:
    started = time.process_time()
    result = swcore.simulate(scenario, replicates=replicates, seed=scenario["seed"] + shift)
    return time.process_time() - started, result


def affordable(scenario: dict[str, Any], budget: float) -> int:
    """The most replicates, up to the scenario's own, that should fit in `budget` seconds."""
    counts = [count for count in COUNTS if count < scenario["replicates"]]
    counts.append(scenario["replicates"])
    count = counts[0]
    while count < counts[-1]:
        each = timed(scenario, count, 1000 + count)[0] / count
        most = max(other for other in counts if other <= count or other * each <= budget)
        if most == count:
            break
        count = most
    return count


def measure(
    scenario: dict[str, Any], budget: float | None, repeats: int, keep: bool
) -> dict[str, Any]:
    timed(scenario, 2, 1000)
    count = affordable(scenario, budget) if budget else scenario["replicates"]
    times = [timed(scenario, count, shift)[0] for shift in range(1, repeats)]
    last, result = timed(scenario, count, 0)
    status = Path("/proc/self/status").read_text()
    estimates = result.estimates()
    estimates["failed"] = ~estimates["converged"].astype(bool) | estimates["estimate"].isna()
    answer = {
        "replicates": count,
        "seconds": min([*times, last]) / count,
        "megabytes": int(status.partition("VmHWM:")[2].split()[0]) / 1024,
        "failed": int(estimates.groupby(["replicate", "model"])["failed"].any().sum()),
    }
    if keep:
        answer |= {"estimates": estimates.to_dict("list"), "table": result.table.to_dict("list")}
    return answer


if __name__ == "__main__":
    if Path(swcore.__file__).resolve().parents[1] != Path.cwd().resolve():
        sys.exit(f"Imported {swcore.__file__}, and not the swcore in {Path.cwd()}.")
    try:
        print(json.dumps(measure(**json.load(sys.stdin))))
    except swcore.InputError as error:
        print(json.dumps({"refused": " ".join(str(error).split())}))
