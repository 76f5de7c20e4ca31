/* Preloaded: the calendar clock is a year behind until the file $CLOCK_IS_SET exists. */

#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = (int)syscall(SYS_clock_gettime, clock, time);
    if (result == 0 && clock == CLOCK_REALTIME && access(getenv("CLOCK_IS_SET"), F_OK) != 0) {
        time->tv_sec -= 365 * 86400;
    }
    return result;
}
