"""Awlsim is the real runtime. The OpenPLC hosts are mocks, which run conveyor.awl's logic in C."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from conftest import EXAMPLES, eventually, make

MOCKS = Path(__file__).with_name("openplc")


def awlsim(folder):
    command = ["awlsim-test", "-D", "-m", "en", "-L", "1", "-Y", "60"]
    return lambda map_: [*command, "-H", f"fieldring:map={map_}", EXAMPLES / "conveyor.awl"]


def openplc_v3(folder):
    core = folder / "webserver/core"
    core.mkdir(parents=True)
    for name in ["ladder.h", "program.h", "v3_host.cpp"]:
        shutil.copy(MOCKS / name, core)
    make("openplc", "v3", f"OPENPLC={folder}")
    build = "g++ -std=gnu++11 -Wall -Wextra -Werror *.cpp *.o -pthread -o openplc"
    subprocess.run(build, shell=True, cwd=core, check=True)
    return lambda map_: ["env", f"FIELDRING_MAP={map_}", core / "openplc"]


def openplc_v4(folder):
    drivers = folder / "core/src/drivers"
    drivers.mkdir(parents=True)
    shutil.copy(MOCKS / "plugin_types.h", drivers)
    make("openplc", "v4", f"OPENPLC={folder}", "CFLAGS=-Wall -Wextra -Werror")
    subprocess.run(["cc", MOCKS / "v4_host.c", "-ldl", "-o", folder / "host"], check=True)
    return lambda map_: [folder / "host", folder / "libfieldring_plugin.so", map_]


@pytest.fixture(scope="module", params=[awlsim, openplc_v3, openplc_v4])
def plc(request, tmp_path_factory):
    """The command that runs the conveyor with a mapping file."""
    return request.param(tmp_path_factory.mktemp("plc"))


def test_a_program_follows_the_press_whichever_starts_first(cell, start, plc):
    cell.kill()
    program = start(*plc(cell.map), stderr=subprocess.PIPE)
    assert f"no node named {cell.name}" in program.stderr.readline()
    cell.start()
    # No two bytes are alike, so any mistake in their order shows.
    cell.set(PressRunning=True, PressSpeed=0x0133, PressStrokes=0x01020304)
    cell.await_tags(ConveyorOn=True, ConveyorSpeed=0x05FF, PartsSeen=0x01020304)
    assert cell.node.read(1, 0).words == [1]
    assert any("exchanging data" in line for line in program.stderr)

    # The press's data turns invalid when an owner comes and goes, and then reads as zeros.
    with cell.node.claim(9, heartbeat=None) as press:
        press.publish(tags={"PressRunning": True, "PressSpeed": 2})
        cell.await_tags(ConveyorSpeed=10)
    cell.await_tags(ConveyorOn=False, ConveyorSpeed=0)

    program.terminate()
    eventually(lambda: not cell.node.read_node(1).valid)


def test_held_inputs_come_with_their_valid_bit_off(cell, start, plc):
    cell.map.write_text('on_invalid = "hold"\n' + cell.map.read_text())
    start(*plc(cell.map))
    with cell.node.claim(9, heartbeat=None) as press:
        press.publish(tags={"PressRunning": True, "PressSpeed": 2})
        cell.await_tags(ConveyorOn=True, ConveyorSpeed=10)
    cell.await_tags(ConveyorOn=False, ConveyorSpeed=10)


def test_outputs_outside_the_station_are_reported(cell, start, plc):
    cell.map.write_text(cell.map.read_text().replace('"2:2"', '"2:63"'))
    program = start(*plc(cell.map), stderr=subprocess.PIPE)
    assert any("2:63 are outside station 1" in line for line in program.stderr)


def test_a_wrong_mapping_file_stops_the_runtime(plc, tmp_path):
    map_ = tmp_path / "map.toml"
    map_.write_text('[[input]]\nplc = "%IW1020"\ncm = "2:0"\nwords = 5\n')
    run = subprocess.run(plc(map_), capture_output=True, text=True, timeout=60)
    assert run.returncode != 0
    assert f"{os.fspath(map_)}: line 2: %IW1020 would reach" in run.stdout + run.stderr
