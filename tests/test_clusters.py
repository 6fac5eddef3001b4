"""Processes of a cluster that differ in their inputs, their disks or their fortunes."""

import json
import socket
import subprocess
import sys
from typing import NamedTuple

import cluster_faults
import pytest


class Ended(NamedTuple):
    status: int
    output: str
    complaints: str

    @property
    def seen(self):
        return json.loads(next(line for line in self.output.splitlines() if line.startswith("{")))


def run_pair(scene, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    nodes, pair = [folder / "0", folder / "1"], []
    try:
        for node in nodes:
            node.mkdir()
            command = [sys.executable, cluster_faults.__file__, scene, str(port), node.name, node]
            with (node / "out").open("w") as out, (node / "err").open("w") as err:
                pair.append(subprocess.Popen(command, stdout=out, stderr=err))
        return [
            Ended(process.wait(400), *((node / name).read_text(errors="replace") for name in ("out", "err")))
            for process, node in zip(pair, nodes, strict=True)
        ]
    finally:
        for process in pair:
            process.kill()


def test_all_processes_hear_of_unlike_inputs_and_of_an_error_in_one(tmp_path):
    for ended in run_pair("refusals", tmp_path):
        assert ended.status == 2, ended.complaints
        assert "Cannot write to the output folder" in ended.complaints
        seen = ended.seen
        differing = {
            "solve": "parameter beta",
            "moments": "seed",
            "calibrate": "targets",
            "sample": "targets",
            "resume": "the checkpoint",
        }
        for call, name in differing.items():
            assert seen[call].startswith("ClusterError") and f"differ in: {name}." in seen[call]
        assert seen["rounding"] is None and seen["alone"] == 1
        assert seen["unwritable"].startswith("InputError") and "write the checkpoint" in seen["unwritable"]


@pytest.mark.slow
def test_processes_work_together_and_alone(tmp_path):
    pair = run_pair("work", tmp_path)
    for ended in pair:
        assert ended.status == 0, ended.complaints
        seen = ended.seen
        assert "differ in: initial states." in seen["simulate"]
        assert "differ in: parameter beta." in seen["grad"]
        assert seen["jit"] == pytest.approx(seen["plain"])
        assert len(seen["begun"]) < len(seen["resumed"]) and seen["resumed"] == seen["unbroken"]
    assert "Solving: 100%" in pair[0].complaints


@pytest.mark.slow
def test_a_likelihood_resumes_on_a_cluster(tmp_path):
    for ended in run_pair("likelihood", tmp_path):
        assert ended.status == 0, ended.complaints
        assert ended.seen["resumed"] == ended.seen["unbroken"]


@pytest.mark.slow
def test_a_command_waits_for_the_results_to_be_written(tmp_path):
    for ended in run_pair("slow_disk", tmp_path):
        assert ended.status == 0, ended.complaints
    assert (tmp_path / "0" / "results" / "result.hhjax").exists()
