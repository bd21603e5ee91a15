// A mock of OpenPLC v3's main loop. It runs until SIGTERM.
#include <signal.h>
#include <unistd.h>

#include "ladder.h"
#include "program.h"

pthread_mutex_t bufferLock = PTHREAD_MUTEX_INITIALIZER;
static volatile sig_atomic_t stopping;

int main()
{
    signal(SIGTERM, [](int) { stopping = 1; });
    initializeHardware();
    // As in the runtime, the variables appear only after the layer has started.
    updateBuffersIn();
    locate_variables();
    while (!stopping) {
        updateBuffersIn();
        pthread_mutex_lock(&bufferLock);
        run_program();
        pthread_mutex_unlock(&bufferLock);
        updateBuffersOut();
        usleep(2000);
    }
    finalizeHardware();
}
