/* Moves a Type 24 servo to a position: axis NAME ADDRESS POSITION
 *
 *   cc axis.c $(pkg-config --cflags --libs fieldring) -o axis
 */
#include <stdio.h>
#include <stdlib.h>

#include <fieldring.h>

enum { PATIENCE_MS = 2000, SPEED = 100000, ACCELERATION = 1000000 };

/* Ending the process ends the claim, and that stops the axis. */
static void need(bool holds, const char *otherwise) {
    if (!holds) {
        fprintf(stderr, "axis: %s\n", otherwise);
        exit(1);
    }
}

static void check(fieldring_result result) {
    need(result == FIELDRING_OK, fieldring_error_message());
}

int main(int argc, char **argv) {
    need(argc == 4, "usage: axis NAME ADDRESS POSITION");
    uint8_t address = (uint8_t)atoi(argv[2]);
    int32_t target = atoi(argv[3]);

    fieldring_ml_client *client;
    fieldring_ml_claim *claim;
    check(fieldring_ml_attach(argv[1], &client));
    check(fieldring_ml_claim_slaves(client, &address, 1, PATIENCE_MS, &claim));

    fieldring_ml_slave axis;
    uint8_t command = FIELDRING_ML_SV_ON;
    do {
        check(fieldring_ml_stage_servo(claim, address, command, target, SPEED, ACCELERATION));
        check(fieldring_ml_publish(claim));
        check(fieldring_ml_wait_cycle(client, PATIENCE_MS, NULL));
        check(fieldring_ml_read(client, &address, 1, &axis));
        need(axis.valid && !axis.alarm, "the servo is not ready; see `fieldring status`");
        need(axis.servo_on || command == FIELDRING_ML_SV_ON, "the servo has turned off");
        if (axis.servo_on)
            command = FIELDRING_ML_POSING;
    } while (!axis.servo_on || axis.position != target || axis.speed != 0);

    fieldring_ml_release(claim);
    fieldring_ml_detach(client);
    return 0;
}
