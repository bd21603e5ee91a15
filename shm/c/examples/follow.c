/* Each cycle, copies the first area 2 word of one node, plus one, to that of a hosted station.
 *
 *     cc follow.c $(pkg-config --cflags --libs fieldring) -o follow
 *     ./follow cell1 9 1
 */
#include <stdio.h>
#include <stdlib.h>

#include <fieldring.h>

int main(int argc, char **argv)
{
    if (argc != 4) {
        fprintf(stderr, "usage: %s NAME FROM_NODE STATION\n", argv[0]);
        return 2;
    }
    uint32_t from = (uint32_t)atoi(argv[2]), station = (uint32_t)atoi(argv[3]);

    fieldring_client *client;
    fieldring_claim *claim;
    if (fieldring_attach(argv[1], &client) != FIELDRING_OK ||
        fieldring_claim_station(client, station, 1000, &claim) != FIELDRING_OK) {
        fprintf(stderr, "%s\n", fieldring_error_message());
        fieldring_detach(client);
        return 1;
    }

    for (fieldring_result last = FIELDRING_OK;;) {
        /* Scan at least every 100 ms, to keep the heartbeat while the ring stands still. */
        fieldring_wait_cycle(client, 100, NULL);

        uint16_t input = 0;
        fieldring_sender sender;
        fieldring_result result =
            fieldring_read_node(client, from, NULL, 0, &input, 1, NULL, 0, &sender);

        uint16_t output = sender.valid ? (uint16_t)(input + 1) : 0;
        uint16_t status = sender.valid ? FIELDRING_RUN : FIELDRING_RUN | FIELDRING_WARNING;
        if (result == FIELDRING_OK)
            result = fieldring_publish(claim, NULL, 0, &output, 1, NULL, 0, status);

        /* There is nothing to redo after an error: both handles recover with the node. */
        if (result != last)
            fprintf(stderr, "%s\n", result == FIELDRING_OK ? "back" : fieldring_error_message());
        last = result;
    }
}
