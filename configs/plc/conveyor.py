"""A conveyor that follows a press: conveyor.awl in Python, with tags for addresses."""

from contextlib import suppress

import fieldring

node = fieldring.attach()
station = node.claim(1)
while True:
    # The client reattaches and reclaims by itself when the node is back.
    with suppress(fieldring.NodeDown):
        # Scan at least every 100 ms, to keep the heartbeat while there is no ring.
        with suppress(fieldring.Timeout):
            node.wait_cycle(timeout=0.1)
        running = node.read_tag("PressRunning")
        speed = node.read_tag("PressSpeed").value * 5
        outputs = {
            "ConveyorOn": running.valid and running.value,
            "ConveyorSpeed": max(-32768, min(32767, speed)),
            "PartsSeen": node.read_tag("PressStrokes").value,
        }
        station.publish(tags=outputs)
