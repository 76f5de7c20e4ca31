/* A plugin in C: it limits the forward speed of a velocity, and counts how often it had to.
 * The count is published each second, told to whoever sends a datagram, and kept through a swap. */

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "robot_broker.h"

#define SECOND_NS 1000000000u
/* Change this whenever `struct kept` does. */
#define STATE_VERSION 1

struct kept {
    uint64_t limited;
};

struct starter {
    const rb_json *json;
    const rb_arrival *arrival;
    const rb_timers *timers;
    const rb_descriptors *descriptors;
    const rb_health *health;
    const rb_log *log;
    uint32_t in, out, count, timer, malformed, socket;
    int32_t fd;
    char socket_name[300];
    double max_speed;
    struct kept kept;
};

static void *create(const rb_setup *setup) {
    const rb_config *config = setup->get_extension(rb_str(RB_CONFIG));
    const rb_endpoints *endpoints = setup->get_extension(rb_str(RB_ENDPOINTS));
    const rb_stop *stop = setup->get_extension(rb_str(RB_STOP));
    struct starter *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    self->json = setup->get_extension(rb_str(RB_JSON));
    self->arrival = setup->get_extension(rb_str(RB_ARRIVAL));
    self->timers = setup->get_extension(rb_str(RB_TIMERS));
    self->descriptors = setup->get_extension(rb_str(RB_DESCRIPTORS));
    self->health = setup->get_extension(rb_str(RB_HEALTH));
    self->log = setup->get_extension(rb_str(RB_LOG));

    self->max_speed = 0.5;
    config->number(setup, rb_str("max_speed"), &self->max_speed);
    if (!(self->max_speed > 0)) {
        setup->error(setup, config->span(setup, rb_str("max_speed")),
                     rb_str("`max_speed` must be above 0"), rb_str("it is in m/s"));
    }

    rb_endpoint listen = {
        .flags = RB_ENDPOINT_LISTEN | RB_ENDPOINT_BIND,
        .address = rb_str("127.0.0.1:0"),
        .note = rb_str("answers any datagram with the count"),
        .span = config->span(setup, rb_str("listen")),
    };
    config->text(setup, rb_str("listen"), &listen.address);
    endpoints->declare(setup, &listen);
    snprintf(self->socket_name, sizeof self->socket_name, "udp %s", listen.address.ptr);

    self->in = rb_add_port(setup, "in", 0, "geometry_msgs.Twist", "");
    /* At `broker stop` it gets the empty message, a zero velocity, and then nothing. */
    stop->declare(setup, self->in, RB_STOP_SEND, rb_str(""));
    self->out = rb_add_port(setup, "out", RB_PORT_OUTPUT, "geometry_msgs.Twist", "");
    self->count = rb_add_port(setup, "count", RB_PORT_OUTPUT, "std_msgs.UInt64", "");
    self->timer = self->timers->declare(setup, rb_str("report"));
    self->malformed = self->health->declare_counter(setup, rb_str("malformed"));
    return self;
}

static rb_status start(void *instance, const rb_host *host, const rb_state *state) {
    struct starter *self = instance;
    if (state) {
        if (state->version != STATE_VERSION || state->bytes.len != sizeof self->kept) {
            host->explain(host, rb_str("the state has another version than this build's"));
            return RB_STATE_REFUSED;
        }
        memcpy(&self->kept, state->bytes.ptr, sizeof self->kept);
    }

    self->socket = self->descriptors->find(host, rb_str(self->socket_name), &self->fd);
    self->descriptors->watch(host, self->socket, RB_READABLE);

    /* After a swap the timer is running already. */
    uint64_t deadline, period;
    if (!self->timers->get(host, self->timer, &deadline, &period)) {
        self->timers->set(host, self->timer, host->now_ns + SECOND_NS, SECOND_NS);
    }
    return RB_OK;
}

static bool publish(struct starter *self, const rb_host *host, uint32_t port, uint64_t time_ns,
                    rb_bytes json) {
    rb_bytes payload;
    if (!self->json->encode(host, port, json, &payload)) return false;
    self->arrival->publish(host, port, 0, time_ns, payload);
    return true;
}

static bool limit(struct starter *self, const rb_host *host, const rb_message *message) {
    rb_bytes twist;
    double speed = 0, max = self->max_speed;
    if (!self->json->decode(host, self->in, message->payload, &twist)) return false;
    if (!self->json->number(host, twist, rb_str("linear.x"), &speed)) return false;
    if (!(-max <= speed && speed <= max)) {
        self->kept.limited++;
        speed = speed > 0 ? max : speed < 0 ? -max : 0; /* NaN stops the robot. */
    }
    /* With the time of the original, a limit on its age covers the whole way. */
    return self->json->set_number(host, &twist, rb_str("linear.x"), speed) &&
           publish(self, host, self->out, message->time_ns, twist);
}

static rb_status on_message(void *instance, const rb_host *host, const rb_message *message) {
    struct starter *self = instance;
    /* A bad message is no reason to fail the instance. */
    if (!limit(self, host, message)) {
        self->health->count(host, self->malformed, 1);
        self->log->write(RB_LOG_WARN, __LINE__, self->json->error(host));
    }
    return RB_OK;
}

static void answer(struct starter *self, const rb_host *host) {
    struct sockaddr_storage sender;
    socklen_t size = sizeof sender;
    char text[32];
    if (recvfrom(self->fd, text, sizeof text, 0, (struct sockaddr *)&sender, &size) < 0) return;
    int length = snprintf(text, sizeof text, "%" PRIu64 "\n", self->kept.limited);
    sendto(self->fd, text, (size_t)length, 0, (struct sockaddr *)&sender, size);
    /* One datagram a turn, so that a flood starves no other instance. */
    self->descriptors->again(host, self->socket);
}

static rb_status on_event(void *instance, const rb_host *host, const rb_event *event) {
    struct starter *self = instance;
    if (event->kind == RB_EVENT_READY) {
        answer(self, host);
    } else if (event->kind == RB_EVENT_TIMER) {
        char json[48];
        snprintf(json, sizeof json, "{\"data\": %" PRIu64 "}", self->kept.limited);
        publish(self, host, self->count, host->now_ns, rb_str(json));
    }
    return RB_OK;
}

static rb_status save(void *instance, const rb_host *host, rb_state *state) {
    struct starter *self = instance;
    (void)host;
    state->version = STATE_VERSION;
    state->bytes = (rb_bytes){(const uint8_t *)&self->kept, sizeof self->kept};
    return RB_OK;
}

static rb_bytes about(rb_bytes key) {
    if (rb_is(key, "description")) return rb_str("Limits the forward speed of a velocity");
    if (rb_is(key, "compiler")) return rb_str("cc " __VERSION__);
    if (rb_is(key, "example")) return rb_str("(max_speed: 0.5)");
    if (rb_is(key, "schema")) {
        return rb_str("{\"type\": \"object\", \"properties\": {"
                      "\"max_speed\": {\"type\": \"number\", \"default\": 0.5,"
                      " \"description\": \"The limit, in m/s.\"},"
                      "\"listen\": {\"type\": \"string\", \"default\": \"127.0.0.1:0\","
                      " \"description\": \"Where the count can be asked for.\"}}}");
    }
    return rb_str("");
}

static const void *get_extension(rb_bytes name) {
    static const rb_save saver = {save};
    static const rb_about facts = {about};
    if (rb_is(name, RB_SAVE)) return &saver;
    if (rb_is(name, RB_ABOUT)) return &facts;
    return NULL;
}

const rb_plugin *robot_broker_plugin(void) {
    static const rb_plugin plugin = {
        .abi_version = RB_ABI_VERSION,
        .name = RB_LITERAL("starter"),
        .version = RB_LITERAL("0.1.0"),
        .create = create,
        .start = start,
        .on_message = on_message,
        .on_event = on_event,
        .destroy = free,
        .get_extension = get_extension,
    };
    return &plugin;
}
