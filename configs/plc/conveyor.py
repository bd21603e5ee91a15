"""A conveyor that follows a press: conveyor.awl in Python, with the names of tags.csv."""

import fieldring

node = fieldring.attach()
station = node.claim(1)
while True:
    try:
        node.wait_cycle(timeout=0.1)
        running = node.read_tag("PressRunning")
        outputs = {
            "ConveyorOn": running.valid and running.value,
            "ConveyorSpeed": max(-32768, min(32767, node.read_tag("PressSpeed").value * 5)),
            "PartsSeen": node.read_tag("PressStrokes").value,
        }
        station.publish(tags=outputs)
    except (fieldring.NodeDown, fieldring.Timeout):
        pass  # The client reattaches and reclaims when the ring is back.
