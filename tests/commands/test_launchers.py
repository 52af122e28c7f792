"""One sweep under each of Hydra's launchers."""

import ipaddress
import json
import os
from contextlib import suppress

import numpy as np
import psutil
import pytest
from lab import SMALL, wait_until

GRID = f"run -m {SMALL} optimizer=dseg,og schedule.eta1=0.05,0.1"
SLOW = [pytest.param(n, marks=pytest.mark.integration) for n in ("joblib", "ray", "submitit_local")]


def listening(process):
    """(program, address) of each open port of this process and its descendants."""
    found = set()
    with suppress(psutil.Error):
        top = psutil.Process(process.pid)
        for member in [top, *top.children(recursive=True)]:
            with suppress(psutil.Error):
                # Ray's dashboard process would contact cloud metadata addresses.
                assert not any(word.endswith("dashboard.py") for word in member.cmdline())
                ports = [c for c in member.net_connections("tcp") if c.status == "LISTEN"]
                found |= {(member.name(), port.laddr.ip) for port in ports}
    return found


def is_loopback(address):
    return ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback


@pytest.mark.parametrize("launcher", ["basic", *SLOW])
def test_a_launcher_gives_the_numbers_and_runs_of_the_batched_one(lab, launcher):
    command, ports = f"{GRID} hydra/launcher={launcher}", set()
    if launcher == "basic":
        lab(command)
    else:
        process = lab.start(command)
        wait_until(lambda: ports.update(listening(process)) or process.poll() is not None, 400)
        lab.finish(process)
    results = lab.results()
    receipts = [json.loads(f.read_text()) for f in lab.latest().glob(".workers/*.done.json")]
    lab(f"{GRID} run.force=true tracking.enabled=false")
    for result, expected in zip(results, lab.results(), strict=True):
        np.testing.assert_allclose(result.curve(), expected.curve(), rtol=1e-9)

    (parent,) = lab.parents()
    assert [run.info.status for run in lab.runs()] == ["FINISHED"] * 5
    assert {run.data.tags["mlflow.parentRunId"] for run in lab.children()} == {parent.info.run_id}
    finals = [run.data.metrics["final_dist2"] for run in lab.children()]
    assert sorted(finals) == sorted(result.mean()[-1] for result in results)
    if launcher != "basic":
        assert [len(receipt["jobs"]) for receipt in receipts] == [2, 2]
        assert len({result.engine_seconds for result in results}) == 2, "one call a batch"
        assert sum(receipt["threads"] for receipt in receipts) <= max(2, os.cpu_count())
    assert bool(ports) == (launcher == "ray")
    assert not {(program, address) for program, address in ports if not is_loopback(address)}
