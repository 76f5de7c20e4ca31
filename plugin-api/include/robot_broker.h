/* The interface between the robot broker and a plugin written in C11 or C++11.
 *
 * A library exports one function, robot_broker_plugin(), which returns its rb_plugin. The core is
 * that table, rb_setup and rb_host. Everything else is a named extension, found through
 * get_extension on either side. No type here ever changes: new abilities are new extensions.
 *
 * Unless a function says otherwise:
 * - pointers and rb_bytes live until the call returns, and the receiver copies what it keeps;
 * - memory is freed by the side that allocated it, and no exception leaves a call;
 * - calls on one instance never overlap, though create and destroy may come on another thread;
 * - a callback shares its thread with other instances, so it must not block;
 * - extension tables live as long as the process;
 * - enumerations are open: ignore a value that you do not know.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */

#ifndef ROBOT_BROKER_H
#define ROBOT_BROKER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

#define RB_ABI_VERSION 1
/* Stands for "none" where an index is expected. */
#define RB_NONE UINT32_MAX
#define RB_MAX_MESSAGE_BYTES (16u << 20)
#define RB_MAX_STATE_BYTES (64u << 20)
#define RB_MAX_CHECKPOINT_BYTES (1u << 20)

/* Borrowed bytes, or UTF-8 text with no terminator. ptr may be null when len is 0. */
typedef struct rb_bytes {
    const uint8_t *ptr;
    size_t len;
} rb_bytes;

/* Initialises an rb_bytes from a string literal, in a static table too. */
#define RB_LITERAL(text) {(const uint8_t *)(text), sizeof(text) - 1}

/* Borrows a NUL-terminated string. */
static inline rb_bytes rb_str(const char *text) {
    rb_bytes bytes = {(const uint8_t *)text, strlen(text)};
    return bytes;
}

/* Whether the bytes are that string. */
static inline bool rb_is(rb_bytes bytes, const char *text) {
    return bytes.len == strlen(text) && (bytes.len == 0 || !memcmp(bytes.ptr, text, bytes.len));
}

/* Byte offsets into the config. An empty span at 0 means the config as a whole. */
typedef struct rb_span {
    size_t start;
    size_t end;
} rb_span;

/* ---- Creating an instance ---- */

enum {
    RB_PORT_OUTPUT = 1,   /* Without this flag, an input. */
    RB_PORT_RETAINED = 2, /* An output whose last message goes at once to a late subscriber. */
    RB_PORT_URGENT = 4    /* An input that is served before the instance's others. */
};

typedef struct rb_port {
    rb_bytes name; /* Letters, digits, _ and -; unique in the instance. */
    uint32_t flags;
    rb_bytes type_name; /* Such as "geometry_msgs.Twist". Empty on an input of any type. */
    /* An encoded FileDescriptorSet. Left empty, the broker looks the name up among the shared
     * types, the table's schemas and other instances' ports. */
    rb_bytes descriptor;
    rb_bytes reply; /* On a request input, the name of the output that carries its replies. */
} rb_port;

/* What create is given. It lives until create returns. */
typedef struct rb_setup rb_setup;
struct rb_setup {
    void *context;     /* The broker's own. */
    rb_bytes instance; /* The instance's name in the table. */
    rb_bytes config;   /* Its config as RON text; rb_config reads it. */
    rb_bytes folder;   /* The table's folder, where relative paths start. */
    /* Declares a port and returns its index. Inputs and outputs count together, from 0. */
    uint32_t (*add_port)(const rb_setup *setup, const rb_port *port);
    /* Reports a fault in the config, which refuses the instance. help may be empty. */
    void (*error)(const rb_setup *setup, rb_span span, rb_bytes message, rb_bytes help);
    /* One of the broker's extensions, or null. Callable on any thread at any time. */
    const void *(*get_extension)(rb_bytes name);
};

/* Declares a port by the name of its type. reply is "" unless it takes requests. */
static inline uint32_t rb_add_port(const rb_setup *setup, const char *name, uint32_t flags,
                                   const char *type_name, const char *reply) {
    rb_port port = {rb_str(name), flags, rb_str(type_name), {NULL, 0}, rb_str(reply)};
    return setup->add_port(setup, &port);
}

/* ---- Callbacks ---- */

typedef uint32_t rb_published;
enum {
    RB_PUBLISHED_OK = 0,       /* Every route has counted it. */
    RB_PUBLISHED_FULL = 1,     /* A Backpressure route is full, so no route took it. */
    RB_PUBLISHED_TOO_LARGE = 2 /* It is larger than RB_MAX_MESSAGE_BYTES. */
};

/* What every callback is given. Use it only on that thread, until the callback returns. A wrong
 * port, timer, counter or descriptor index fails the instance. */
typedef struct rb_host rb_host;
struct rb_host {
    void *context;   /* The broker's own. */
    uint64_t now_ns; /* The broker's monotonic clock when this run of callbacks began. */
    /* Copies the payload to the port's routes; it is delivered after the callback returns. call is
     * 0, a new call id, or the call id of the request that this answers. */
    rb_published (*publish)(const rb_host *host, uint32_t port, uint64_t call, rb_bytes payload);
    /* How many messages of that size the port takes now. After 0, RB_EVENT_ROOM follows. */
    uint32_t (*room)(const rb_host *host, uint32_t port, size_t size);
    /* Stops or resumes delivery to an input, whose messages meanwhile wait in their routes. */
    void (*pause)(const rb_host *host, uint32_t port, bool paused);
    /* A call id that no other request in this broker has. Never 0. */
    uint64_t (*new_call)(const rb_host *host);
    /* Ends a start or quiesce that returned RB_PENDING. Ignored at other times. */
    void (*finish)(const rb_host *host);
    /* Gives the reason for the failure that the callback is about to return. */
    void (*explain)(const rb_host *host, rb_bytes reason);
};

typedef struct rb_message {
    uint32_t port;     /* The input that it arrives on. */
    uint32_t source;   /* The output that it comes from: see rb_types. */
    uint64_t time_ns;  /* When it was published, on the clock of now_ns. */
    uint64_t sequence; /* Its number on its output, from 1. */
    uint64_t call;     /* Its call id, or 0. */
    rb_bytes payload;  /* Encoded protobuf; rb_json reads it. */
} rb_message;

typedef uint32_t rb_event_kind;
enum {
    RB_EVENT_READY = 0, /* Descriptor id may be ready; a holds the flags. Edge-triggered. */
    RB_EVENT_TIMER = 1, /* Timer id is due. */
    RB_EVENT_ROOM = 2,  /* Output id, which was full, may have room. */
    RB_EVENT_FLUSH = 3, /* A run of messages has ended: send what was batched. */
    RB_EVENT_WAKE = 4,  /* The waker was written to. */
    RB_EVENT_PEERS = 5, /* Port id has a routes, of which b end at a failed instance. */
    RB_EVENT_STOP = 6,  /* The end is near: publish last messages. Not sent for a swap. */
    RB_EVENT_LATCH = 7, /* The robot's stop was latched if a is 1, or released if it is 0. */
    RB_EVENT_ABANDONED = 8 /* Some callers are gone: see rb_calls. */
};

typedef struct rb_event {
    rb_event_kind kind;
    uint32_t id;
    uint32_t a;
    uint32_t b;
} rb_event;

typedef uint32_t rb_status;
enum {
    RB_OK = 0,
    RB_FAILED = 1,       /* The instance gets no further call but destroy. Explain it first. */
    RB_PENDING = 2,      /* From start and quiesce: the work goes on off the loop. */
    RB_STATE_REFUSED = 3 /* From start: it cannot read the state. */
};

typedef uint32_t rb_state_kind;
enum {
    RB_STATE_LIVE = 0,      /* Saved just now. Timers and descriptors are as they were left. */
    RB_STATE_CHECKPOINT = 1 /* Of any age. Descriptors are kept, timers are not. */
};

typedef struct rb_state {
    rb_state_kind kind;
    uint32_t version; /* The plugin's own format version. */
    rb_bytes bytes;
} rb_state;

/* An instance lives through create, start, any number of messages and events, and destroy. When
 * it is only being described, destroy follows create at once. */
typedef struct rb_plugin {
    uint32_t abi_version; /* RB_ABI_VERSION. */
    rb_bytes name;        /* Static. */
    rb_bytes version;     /* Static. */
    /* Reads the config and declares ports, the same ones each time. It may read files, but opens
     * no socket or device and starts no thread. Returns null after reporting an error. */
    void *(*create)(const rb_setup *setup);
    /* Begins work, from state unless that is null. What it publishes, keeps and closes takes
     * effect only if it succeeds. After RB_PENDING it gets only wake events until it finishes. */
    rb_status (*start)(void *instance, const rb_host *host, const rb_state *state);
    rb_status (*on_message)(void *instance, const rb_host *host, const rb_message *message);
    rb_status (*on_event)(void *instance, const rb_host *host, const rb_event *event);
    /* Joins the instance's threads and frees it, in any state, even after a failure. */
    void (*destroy)(void *instance);
    /* One of the plugin's static extensions, or null. Callable on any thread at any time. */
    const void *(*get_extension)(rb_bytes name);
} rb_plugin;

/* Define this. The table lives as long as the library. */
__attribute__((visibility("default"))) const rb_plugin *robot_broker_plugin(void);

/* ---- The broker's extensions ---- */

#define RB_LOG "log/1"
enum { RB_LOG_ERROR = 1, RB_LOG_WARN, RB_LOG_INFO, RB_LOG_DEBUG, RB_LOG_TRACE };
typedef struct rb_log {
    /* Writes a line, on any thread at any time, and never blocks. Lines are rate-limited for each
     * site, which is any number that tells one statement from another, such as __LINE__. */
    void (*write)(uint32_t level, uint64_t site, rb_bytes text);
    /* The most detailed level that is shown. */
    uint32_t (*max_level)(void);
} rb_log;

/* Timers run on the broker's clock, and cross a swap by name. */
#define RB_TIMERS "timers/1"
typedef struct rb_timers {
    uint32_t (*declare)(const rb_setup *setup, rb_bytes name);
    /* Fires at the deadline, then every period unless that is 0. Missed ticks are skipped. */
    void (*set)(const rb_host *host, uint32_t timer, uint64_t deadline_ns, uint64_t period_ns);
    void (*cancel)(const rb_host *host, uint32_t timer);
    /* Whether it is set and, if so, to what. */
    bool (*get)(const rb_host *host, uint32_t timer, uint64_t *deadline_ns, uint64_t *period_ns);
    /* The calendar time since 1970. It can jump: use it only for stamps. */
    uint64_t (*unix_time_ns)(const rb_host *host);
} rb_timers;

/* Non-blocking sockets and devices that the broker holds by name, so that they outlive an
 * instance. One that the next instance has not found by the end of its start is closed. */
#define RB_DESCRIPTORS "descriptors/1"
enum {
    RB_READABLE = 1,
    RB_WRITABLE = 2,
    RB_TROUBLE = 4 /* In events only: an error is pending, or the peer has closed. */
};
typedef struct rb_descriptors {
    /* Has the broker hold a duplicate of fd. Returns its index, or RB_NONE with errno set. */
    uint32_t (*keep)(const rb_host *host, rb_bytes name, int32_t fd);
    /* Returns the index for the name, or RB_NONE. *fd is the broker's own descriptor, which is
     * valid until close or destroy and must not be closed directly. */
    uint32_t (*find)(const rb_host *host, rb_bytes name, int32_t *fd);
    /* Chooses the readiness to report; at first, none. What already holds is then reported. */
    void (*watch)(const rb_host *host, uint32_t id, uint32_t interest);
    /* Reports it readable on the next turn, for a reader that stopped before it was drained. */
    void (*again)(const rb_host *host, uint32_t id);
    void (*close)(const rb_host *host, uint32_t id);
    /* The instance's eventfd, or -1. Any thread may write a 1 to it until destroy returns. */
    int32_t (*waker)(const rb_host *host);
} rb_descriptors;

/* Where an instance listens and sends, for `broker check` and `broker ports`. */
#define RB_ENDPOINTS "endpoints/1"
enum {
    RB_ENDPOINT_TCP = 1,    /* Without this flag, UDP. */
    RB_ENDPOINT_LISTEN = 2, /* Without this flag, the instance sends or connects there. */
    RB_ENDPOINT_BIND = 4,   /* The broker binds it: find "udp ADDRESS" or "tcp ADDRESS". */
    RB_ENDPOINT_FOREIGN = 8 /* It is an error if an instance of the same plugin listens there. */
};
typedef struct rb_endpoint {
    uint32_t flags;
    rb_bytes address; /* HOST:PORT, with an IPv6 address in brackets. */
    rb_bytes note;    /* What it is for. */
    rb_span span;     /* The setting that gives it. */
} rb_endpoint;
typedef struct rb_endpoints {
    void (*declare)(const rb_setup *setup, const rb_endpoint *endpoint);
} rb_endpoints;

#define RB_TYPES "types/1"
typedef struct rb_source {
    rb_bytes port; /* INSTANCE.PORT */
    rb_bytes type_name;
    rb_bytes descriptor;
} rb_source;
typedef struct rb_types {
    /* An encoded FileDescriptorSet that holds the message, or nothing; until create returns. */
    rb_bytes (*find)(const rb_setup *setup, rb_bytes name);
    /* Where the message in hand comes from; until on_message returns. False at other times. */
    bool (*source)(const rb_host *host, rb_source *source);
} rb_types;

/* What `broker status` shows. */
#define RB_HEALTH "health/1"
enum { RB_HEALTH_OK = 0, RB_HEALTH_WARNING = 1, RB_HEALTH_UNHEALTHY = 2 };
typedef struct rb_health {
    /* A counter's total outlives swaps and restarts. */
    uint32_t (*declare_counter)(const rb_setup *setup, rb_bytes name);
    void (*count)(const rb_host *host, uint32_t counter, uint64_t amount);
    void (*set)(const rb_host *host, uint32_t level, rb_bytes text);
} rb_health;

#define RB_CHECKPOINT "checkpoint/1"
typedef struct rb_checkpoint {
    /* Replaces the state that a restart after a crash begins from. */
    void (*store)(const rb_host *host, uint32_t version, rb_bytes bytes);
} rb_checkpoint;

/* The broker's stop, which stays latched until it is released. RB_EVENT_LATCH tells of each change
 * before any further message, and comes first to an instance that starts while it is latched. */
#define RB_STOP "stop/1"
enum {
    /* A motion input. At the stop it gets the message, and then nothing until the release. An empty
     * message is the zero of every type. */
    RB_STOP_SEND = 1,
    RB_STOP_HOLD = 2,          /* A motion input that gets no message at the stop. */
    RB_STOP_STOP_INPUT = 3,    /* Stands for broker.stop. The plugin never sees its messages. */
    RB_STOP_RELEASE_INPUT = 4, /* Stands for broker.release, likewise. */
    RB_STOP_STOPPED_OUTPUT = 5 /* Stands for broker.stopped. The broker publishes on it. */
};
typedef struct rb_stop {
    /* Gives a port of the instance one of those roles. The message is for RB_STOP_SEND. */
    void (*declare)(const rb_setup *setup, uint32_t port, uint32_t role, rb_bytes message);
    bool (*is_latched)(const rb_host *host);
    /* Latches it, once the callback has returned. The reason is shown to the operator. */
    void (*latch)(const rb_host *host, rb_bytes reason);
} rb_stop;

/* Lets a message bear the time at which its bytes reached the machine, so that a limit on its age
 * also covers a stall of the broker. */
#define RB_ARRIVAL "arrival/1"
typedef struct rb_arrival {
    /* The last time that descriptor id was seen empty. What is read from it now came no earlier.
     * That holds for a reader that drains it, or else calls again or stops watching it. */
    uint64_t (*last_empty_ns)(const rb_host *host, uint32_t id);
    /* As the host's publish, with the message's time. One in the future counts as now. */
    rb_published (*publish)(const rb_host *host, uint32_t port, uint64_t call, uint64_t time_ns,
                            rb_bytes payload);
} rb_arrival;

/* Lets work end with whoever asked for it. */
#define RB_CALLS "calls/1"
typedef struct rb_calls {
    /* Whether the command or the instance that made this request is gone. Ask when a request comes,
     * and again at RB_EVENT_ABANDONED. */
    bool (*is_abandoned)(const rb_host *host, uint64_t call);
} rb_calls;

/* The instance's settings, during create, by a path such as "devices.base.ids.0".
 *
 * A getter returns false and leaves the value alone if the setting is absent or None. One of the
 * wrong type also refuses the instance. Once a plugin has used this extension, so does any setting
 * that it never asked for. Text is followed by a NUL, and lives until create returns. */
#define RB_CONFIG "config/1"
typedef struct rb_config {
    bool (*flag)(const rb_setup *setup, rb_bytes path, bool *value);
    bool (*integer)(const rb_setup *setup, rb_bytes path, int64_t *value);
    bool (*number)(const rb_setup *setup, rb_bytes path, double *value);
    /* A string, or a bare name such as Latest. */
    bool (*text)(const rb_setup *setup, rb_bytes path, rb_bytes *value);
    /* How many entries a list, map or struct has; 0 if it is absent. */
    size_t (*length)(const rb_setup *setup, rb_bytes path);
    /* The key of an entry of a map or struct, or nothing. */
    rb_bytes (*key)(const rb_setup *setup, rb_bytes path, size_t index);
    /* Where the setting is written, for an error. */
    rb_span (*span)(const rb_setup *setup, rb_bytes path);
} rb_config;

/* Messages as the JSON that `broker echo` prints, and its fields by a path such as "linear.x".
 *
 * Each function returns false on failure, and error then says why. What they give out is followed
 * by a NUL, and lives until the callback returns. */
#define RB_JSON "json/1"
typedef struct rb_json {
    /* Decodes a message of the port's type. For an input of any type, the message in hand. */
    bool (*decode)(const rb_host *host, uint32_t port, rb_bytes payload, rb_bytes *json);
    /* Encodes a message of the port's type, ready to publish. */
    bool (*encode)(const rb_host *host, uint32_t port, rb_bytes json, rb_bytes *payload);
    /* Reads a number, also one written as a string. true is 1 and false is 0. Here and in the
     * next, *value comes in holding the default, which stays if there is no such field. */
    bool (*number)(const rb_host *host, rb_bytes json, rb_bytes path, double *value);
    /* Reads the content of a string, or the JSON of anything else. */
    bool (*text)(const rb_host *host, rb_bytes json, rb_bytes path, rb_bytes *value);
    /* These three point *json, which may be empty, at a changed copy. They make what is missing on
     * the way, and an index just past the end of a list appends to it. */
    bool (*set_number)(const rb_host *host, rb_bytes *json, rb_bytes path, double value);
    bool (*set_text)(const rb_host *host, rb_bytes *json, rb_bytes path, rb_bytes value);
    bool (*set_json)(const rb_host *host, rb_bytes *json, rb_bytes path, rb_bytes value);
    rb_bytes (*error)(const rb_host *host);
} rb_json;

/* ---- The extensions that a plugin may offer ---- */

#define RB_SAVE "save/1"
typedef struct rb_save {
    /* Sets the state's version and bytes for a swap. The bytes are the instance's, and live until
     * its next callback. It must be able to go on afterwards, because the swap may still fail. */
    rb_status (*save)(void *instance, const rb_host *host, rb_state *state);
} rb_save;

/* For a plugin that runs threads or holds a locked file. */
#define RB_QUIESCE "quiesce/1"
typedef struct rb_quiesce {
    /* Lets go of what a successor needs, before a swap or the end. Messages stop here. After
     * RB_PENDING, events go on until it finishes. */
    rb_status (*quiesce)(void *instance, const rb_host *host);
    /* Takes everything up again, because the swap failed or the quiescing took too long. */
    rb_status (*resume)(void *instance, const rb_host *host);
} rb_quiesce;

#define RB_ABOUT "about/1"
typedef struct rb_about {
    /* Static text for a key, or nothing; on any thread. The keys are "description", "compiler",
     * "example" (a config that uses only loopback) and "schema" (the config's JSON Schema). */
    rb_bytes (*get)(rb_bytes key);
} rb_about;

#ifdef __cplusplus
}
#endif

#endif
