/* What a compiled program gives either mock host: tables of pointers to its located variables,
 * NULL elsewhere, and a scan. The logic is that of configs/plc/conveyor.awl. */
#include <stdint.h>

uint8_t *bool_input[1024][8], *bool_output[1024][8];
uint16_t *int_input[1024], *int_output[1024];
uint32_t *dint_input[1024], *dint_output[1024];

static uint8_t running, valid, conveyor_on;
static uint16_t press_speed, conveyor_speed;
static uint32_t strokes, parts_seen;

static void locate_variables(void)
{
    bool_input[0][0] = &running;
    bool_input[2][0] = &valid;
    int_input[4] = &press_speed;
    dint_input[8] = &strokes;
    bool_output[0][0] = &conveyor_on;
    int_output[4] = &conveyor_speed;
    dint_output[8] = &parts_seen;
}

static void run_program(void)
{
    conveyor_on = running && valid;
    conveyor_speed = (uint16_t)(press_speed * 5);
    parts_seen = strokes;
}
