/* A control loop that appends readings and gets an estimate on every tick.
 *
 *   bindings/c/install "$HOME/.local"
 *   export PKG_CONFIG_PATH="$HOME/.local/lib/pkgconfig"
 *   cc examples/control_loop.c $(pkg-config --cflags --libs ballpark) -Wl,-rpath,"$HOME/.local/lib"
 */
#define _POSIX_C_SOURCE 200809L
#include <ballpark.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { TICKS = 50, READINGS_PER_TICK = 100 };
static const struct timespec PAUSE = {.tv_nsec = 10 * 1000 * 1000};

static void check(ballpark_status status) {
    if (status != BALLPARK_OK) {
        fprintf(stderr, "error: %s\n", ballpark_error_message());
        exit(1);
    }
}

/* The optional argument is the deadline, in microseconds. */
int main(int argc, char **argv) {
    uint64_t deadline_us = argc > 1 ? strtoull(argv[1], NULL, 10) : 2000;
    ballpark_db *db;
    ballpark_appender *readings;
    ballpark_statement *overloaded;
    check(ballpark_open(NULL, NULL, &db));
    check(ballpark_execute(db, "CREATE TABLE readings AS "
                               "SELECT range % 100 AS sensor, range * 7919 % 1000 / 10 AS level "
                               "FROM range(300000)"));
    check(ballpark_appender_open(db, "readings", &readings));
    check(ballpark_prepare(db, "ESTIMATE AVG((level > ?)::INTEGER) FROM readings WITHIN 5%", &overloaded));
    check(ballpark_bind(overloaded, 0, ballpark_double(80)));

    int open_ticks = 0;
    for (int tick = 0; tick < TICKS; tick++) {
        for (int sensor = 0; sensor < READINGS_PER_TICK; sensor++) {
            ballpark_value row[] = {ballpark_int64(sensor), ballpark_double(50 + tick)};
            check(ballpark_append(readings, row, 2));
        }
        check(ballpark_flush(readings));

        ballpark_result *result;
        ballpark_interval share;
        check(ballpark_run(overloaded, deadline_us, &result));
        check(ballpark_get_interval(result, 0, 0, &share));
        /* Act on the interval's high end, not the estimate, to err on the side of opening. */
        open_ticks += share.high > 0.25;
        if (tick % 10 == 0) {
            const char *note = ballpark_stop_reason(result) == BALLPARK_STOP_DEADLINE ? ", at the deadline" : "";
            printf("tick %2d: [%.3f, %.3f]%s\n", tick, share.low, share.high, note);
        }
        ballpark_result_free(result);
        nanosleep(&PAUSE, NULL);
    }
    printf("the valve was open for %d of %d ticks\n", open_ticks, TICKS);

    ballpark_statement_free(overloaded);
    ballpark_appender_free(readings);
    ballpark_close(db);
    return 0;
}
