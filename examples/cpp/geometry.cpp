// The basic module `Geometry`, in C++. Its descriptor is geometry.json.

#include <cmath>
#include <new>
#include <stdexcept>

#include "robot_broker.h"

namespace {

struct Point {
    double x, y, z;
};

double distance(Point from, Point to) {
    const double metres = std::hypot(to.x - from.x, to.y - from.y, to.z - from.z);
    if (!std::isfinite(metres)) throw std::domain_error("the distance is not finite");
    return metres;
}

struct Module {
    const rb_json *json;
    uint32_t call, result;
};

// The broker's JSON functions for the length of one callback, with failures as exceptions.
struct Json {
    const rb_json *api;
    const rb_host *host;

    void require(bool ok) const {
        if (!ok) throw std::runtime_error(reinterpret_cast<const char *>(api->error(host).ptr));
    }

    rb_bytes text(rb_bytes json, const char *path) const {
        rb_bytes value{};
        require(api->text(host, json, rb_str(path), &value));
        return value;
    }

    // A field that the argument leaves out stays 0.
    Point point(rb_bytes call, const char *path) const {
        const rb_bytes json = text(call, path);
        Point point{};
        require(api->number(host, json, rb_str("x"), &point.x));
        require(api->number(host, json, rb_str("y"), &point.y));
        require(api->number(host, json, rb_str("z"), &point.z));
        return point;
    }
};

rb_bytes outcome_of(const Json &json, rb_bytes call) {
    if (!rb_is(json.text(call, "function"), "distance")) throw std::runtime_error("no such function");
    const double metres = distance(json.point(call, "msgs.0"), json.point(call, "msgs.1"));
    rb_bytes value{}, outcome = rb_str(R"({"names": ["metres"], "rostypes": ["std_msgs/Float64"]})");
    json.require(json.api->set_number(json.host, &value, rb_str("data"), metres));
    json.require(json.api->set_text(json.host, &outcome, rb_str("msgs.0"), value));
    return outcome;
}

rb_status on_message(void *instance, const rb_host *host, const rb_message *message) noexcept {
    const auto &self = *static_cast<Module *>(instance);
    const Json json{self.json, host};
    rb_bytes call{}, outcome{}, payload{};
    try {
        json.require(self.json->decode(host, self.call, message->payload, &call));
        // Each call is answered at once, so there is never one to cancel.
        if (rb_is(json.text(call, "cancel"), "true")) return RB_OK;
        outcome = outcome_of(json, call);
    } catch (const std::exception &error) {
        self.json->set_text(host, &outcome, rb_str("error"), rb_str(error.what()));
    }
    if (!self.json->encode(host, self.result, outcome, &payload)) {
        host->explain(host, self.json->error(host));
        return RB_FAILED;
    }
    host->publish(host, self.result, message->call, payload);
    return RB_OK;
}

void *create(const rb_setup *setup) noexcept {
    // Having asked for the config, and then for nothing in it, makes any setting an error.
    static_cast<const rb_config *>(setup->get_extension(rb_str(RB_CONFIG)))->length(setup, {});
    return new (std::nothrow) Module{
        static_cast<const rb_json *>(setup->get_extension(rb_str(RB_JSON))),
        rb_add_port(setup, "call", 0, "basic_modules.Call", "result"),
        rb_add_port(setup, "result", RB_PORT_OUTPUT, "basic_modules.Outcome", ""),
    };
}

}  // namespace

const rb_plugin *robot_broker_plugin() {
    static const rb_plugin plugin{
        RB_ABI_VERSION,
        RB_LITERAL("geometry"),
        RB_LITERAL("0.1.0"),
        create,
        [](void *, const rb_host *, const rb_state *) -> rb_status { return RB_OK; },
        on_message,
        [](void *, const rb_host *, const rb_event *) -> rb_status { return RB_OK; },
        [](void *instance) { delete static_cast<Module *>(instance); },
        [](rb_bytes) -> const void * { return nullptr; },
    };
    return &plugin;
}
