/* A driver in C that the tests build with faults in it. It passes velocities from `in` to `out`,
 * and answers `ask` with a number. Each macro is a statement or an expression, given with -D. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "robot_broker.h"

#ifndef ON_CREATE
#define ON_CREATE
#endif
#ifndef ON_START
#define ON_START
#endif
/* For a velocity that is not the empty message. */
#ifndef ON_MOTION
#define ON_MOTION
#endif
#ifndef ON_STOP
#define ON_STOP
#endif
#ifndef ANSWER
#define ANSWER self->moves
#endif
#ifndef GLOBAL
#define GLOBAL
#endif

GLOBAL;
extern int helper(void);

struct driver {
    const rb_json *json;
    const rb_stop *stop;
    const rb_checkpoint *checkpoint;
    uint32_t in, out, ask, answer;
    int moves;
};

int *volatile nowhere;

void *segfault(void *unused) {
    *nowhere = 1;
    return unused;
}

void *overflow(void *outer) {
    volatile char frame[1000] = {0};
    return nowhere ? outer : (char *)overflow((void *)frame) + frame[0];
}

void spin(void) {
    while (!nowhere) {}
}

void on_a_thread(void *(*work)(void *)) {
    pthread_t thread;
    pthread_create(&thread, NULL, work, NULL);
    pthread_detach(thread);
}

void *count_cores(void *unused) {
    cpu_set_t cores;
    sched_getaffinity(0, sizeof cores, &cores);
    pthread_exit((char *)unused + CPU_COUNT(&cores));
}

long cores_of_a_new_thread(void) {
    pthread_t thread;
    void *count;
    pthread_create(&thread, NULL, count_cores, NULL);
    pthread_join(thread, &count);
    return (long)count;
}

#ifdef DATA_FILE
/* The number in a file that lies beside the library. */
int read_data(void) {
    Dl_info library;
    char path[5000];
    int number = -1;
    dladdr((void *)read_data, &library);
    snprintf(path, sizeof path, "%.*s/%s", (int)(strrchr(library.dli_fname, '/') - library.dli_fname),
             library.dli_fname, DATA_FILE);
    FILE *file = fopen(path, "r");
    if (file && fscanf(file, "%d", &number) >= 0) fclose(file);
    return number;
}
#endif

static void *create(const rb_setup *setup) {
    const rb_stop *stop = (const rb_stop *)setup->get_extension(rb_str(RB_STOP));
    struct driver *self = (struct driver *)calloc(1, sizeof *self);
    ON_CREATE;
    self->json = (const rb_json *)setup->get_extension(rb_str(RB_JSON));
    self->checkpoint = (const rb_checkpoint *)setup->get_extension(rb_str(RB_CHECKPOINT));
    self->stop = stop;
    self->in = rb_add_port(setup, "in", 0, "geometry_msgs.Twist", "");
    stop->declare(setup, self->in, RB_STOP_SEND, rb_str(""));
    self->out = rb_add_port(setup, "out", RB_PORT_OUTPUT, "geometry_msgs.Twist", "");
    self->answer = rb_add_port(setup, "answer", RB_PORT_OUTPUT, "std_msgs.Float64", "");
    self->ask = rb_add_port(setup, "ask", 0, "std_msgs.Empty", "answer");
    return self;
}

static rb_status start(void *instance, const rb_host *host, const rb_state *state) {
    struct driver *self = (struct driver *)instance;
    (void)host;
    if (state) memcpy(&self->moves, state->bytes.ptr, sizeof self->moves);
    ON_START;
    return RB_OK;
}

static rb_status on_message(void *instance, const rb_host *host, const rb_message *message) {
    struct driver *self = (struct driver *)instance;
    if (message->port == self->ask) {
        char json[64];
        rb_bytes payload;
        snprintf(json, sizeof json, "{\"data\": %f}", (double)(ANSWER));
        self->json->encode(host, self->answer, rb_str(json), &payload);
        host->publish(host, self->answer, message->call, payload);
        return RB_OK;
    }
    if (message->payload.len > 0) {
        rb_bytes state = {(const uint8_t *)&self->moves, sizeof self->moves};
        self->moves++;
        self->checkpoint->store(host, 1, state);
        ON_MOTION;
    }
    host->publish(host, self->out, 0, message->payload);
    return RB_OK;
}

static rb_status on_event(void *instance, const rb_host *host, const rb_event *event) {
    (void)instance, (void)host;
    if (event->kind == RB_EVENT_STOP) {
        ON_STOP;
    }
    return RB_OK;
}

static const void *get_extension(rb_bytes name) {
    (void)name;
    return NULL;
}

const rb_plugin *robot_broker_plugin(void) {
    static const rb_plugin plugin = {
        .abi_version = RB_ABI_VERSION,
        .name = RB_LITERAL("driver"),
        .version = RB_LITERAL("1"),
        .create = create,
        .start = start,
        .on_message = on_message,
        .on_event = on_event,
        .destroy = free,
        .get_extension = get_extension,
    };
    return &plugin;
}
