"""The ns-2 export, replayed by ns-3."""

import shutil
from pathlib import Path

import pytest

import ditras_spark as ditras
from tests.applications.examples import local_dataset
from tests.small_town import run_process

pytestmark = pytest.mark.slow

REPLAY = """
#include <iostream>
#include <ns3/core-module.h>
#include <ns3/mobility-module.h>
#include <ns3/network-module.h>
using namespace ns3;

int main(int, char** arguments) {
    NodeContainer nodes;
    nodes.Create(2);
    Ns2MobilityHelper(arguments[1]).Install();
    for (int hour = 0; hour < 6; hour++)
        Simulator::Schedule(Seconds(3600 * hour + 60), [&nodes] {
            for (int node = 0; node < 2; node++)
                std::cout << nodes.Get(node)->GetObject<MobilityModel>()->GetPosition().x << " ";
        });
    Simulator::Run();
}
"""


def test_ns3_finds_each_node_at_its_stay_in_every_slot(tmp_path):
    if not (shutil.which("g++") and Path("/usr/include/ns3").is_dir()):
        pytest.skip("needs g++ and ns-3, as in Debian's libns3-dev")
    traces = ["AACHHB", "HGGAAA"]
    ditras.export(local_dataset(traces), tmp_path / "out", format="ns2")
    (tmp_path / "replay.cc").write_text(REPLAY)
    libraries = [f"-lns3-{name}" for name in ("core", "network", "mobility")]
    run_process("g++", "-std=c++17", "replay.cc", "-o", "replay", *libraries, cwd=tmp_path)
    printed = run_process(tmp_path / "replay", tmp_path / "out/movements.tcl").stdout
    found_m = [float(x) for x in printed.split()]
    expected_m = [1000 * (ord(t[hour]) - ord("A")) for hour in range(6) for t in traces]
    assert [x - found_m[0] for x in found_m] == pytest.approx(expected_m, abs=0.1)
