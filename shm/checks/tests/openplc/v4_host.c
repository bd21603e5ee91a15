/* A mock of OpenPLC v4's plugin driver: v4_host PLUGIN CONFIG. It runs until SIGTERM. */
#include <assert.h>
#include <dlfcn.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "plugin_types.h"
#include "program.h"

static volatile sig_atomic_t stopping;
static int locked;

static void stop(int number) { stopping = number; }
static void lock(void) { locked++; }
static void unlock(void) { assert(locked-- > 0); }

static void log_line(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
}

static int write_bool(int type, int index, int bit, int value)
{
    assert(type == 0 && *bool_input[index][bit] != value);
    *bool_input[index][bit] = (uint8_t)value;
    return 0;
}

static int write_int(int type, int index, int value)
{
    assert(type == 5 && *int_input[index] != value);
    *int_input[index] = (uint16_t)value;
    return 0;
}

static int write_dint(int type, int index, unsigned value)
{
    assert(type == 8 && *dint_input[index] != value);
    *dint_input[index] = value;
    return 0;
}

int main(int argc, char **argv)
{
    void *plugin = dlopen(argv[1], RTLD_NOW);
    assert(argc == 3 && plugin);
#define HOOK(name) ((void (*)(void))dlsym(plugin, name))
    signal(SIGTERM, stop);
    locate_variables();

    /* Each start of the PLC runs init again, and its argument does not outlive the call. */
    for (int start = 0; start < 2; start++) {
        plugin_runtime_args_t args = {
            bool_input, bool_output, int_input, int_output, dint_input, dint_output, lock, unlock,
            log_line, log_line, write_bool, write_int, write_dint, 1024, "",
        };
        snprintf(args.plugin_specific_config_file_path, 256, "%s", argv[2]);
        int failed = ((int (*)(void *))dlsym(plugin, "init"))(&args);
        memset(&args, 0xAA, sizeof args);
        if (failed || ((int (*)(void))dlsym(plugin, "start_loop"))())
            return 1;
        while (start == 1 && !stopping) {
            HOOK("cycle_start")();
            run_program();
            HOOK("cycle_end")();
            assert(!locked);
            usleep(2000);
        }
        HOOK("stop_loop")();
    }
    HOOK("cycle_end")();
    HOOK("cleanup")();
    return 0;
}
