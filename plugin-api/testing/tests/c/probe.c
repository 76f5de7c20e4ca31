/* Publishes what the config and JSON extensions give it, as text. */

#include <stdio.h>
#include <stdlib.h>

#include "robot_broker.h"

static const rb_json *json;
enum { IN, OUT };

static void *create(const rb_setup *setup) {
    const rb_config *config = setup->get_extension(rb_str(RB_CONFIG));
    json = setup->get_extension(rb_str(RB_JSON));
    rb_add_port(setup, "in", 0, "", "");
    rb_add_port(setup, "out", RB_PORT_OUTPUT, "std_msgs.String", "");
    bool on = false;
    int64_t id = -1;
    rb_bytes mode = rb_str("none");
    config->flag(setup, rb_str("on"), &on);
    config->text(setup, rb_str("mode"), &mode);
    config->integer(setup, rb_str("devices.añil.ids.0"), &id);
    rb_bytes key = config->key(setup, rb_str("devices"), 0);
    char *seen = malloc(200);
    snprintf(seen, 200, "%d %s %ld %zu %.*s", on, mode.ptr, (long)id,
             config->length(setup, rb_str("devices")), (int)key.len, key.ptr);
    return seen;
}

static void say(const rb_host *host, rb_bytes text) {
    rb_bytes message = {0}, payload;
    json->set_text(host, &message, rb_str("data"), text);
    if (json->encode(host, OUT, message, &payload)) host->publish(host, OUT, 0, payload);
}

static rb_status start(void *seen, const rb_host *host, const rb_state *state) {
    (void)state;
    say(host, rb_str(seen));
    return RB_OK;
}

static rb_status on_message(void *seen, const rb_host *host, const rb_message *message) {
    (void)seen;
    rb_bytes text, payload;
    json->decode(host, IN, message->payload, &text);
    json->set_json(host, &text, rb_str("list.0.on"), rb_str("true"));
    json->set_number(host, &text, rb_str("list.1"), 2);
    say(host, text);
    if (!json->set_number(host, &text, rb_str("list.9"), 2)) say(host, json->error(host));
    if (!json->encode(host, OUT, rb_str("{\"dada\": 1}"), &payload)) say(host, json->error(host));
    if (!json->decode(host, 7, message->payload, &text)) say(host, json->error(host));
    return RB_OK;
}

static rb_status on_event(void *seen, const rb_host *host, const rb_event *event) {
    (void)seen, (void)host, (void)event;
    return RB_OK;
}

static const void *get_extension(rb_bytes name) {
    (void)name;
    return NULL;
}

const rb_plugin *robot_broker_plugin(void) {
    static const rb_plugin plugin = {RB_ABI_VERSION, RB_LITERAL("probe"), RB_LITERAL(""), create,
                                     start, on_message, on_event, free, get_extension};
    return &plugin;
}
