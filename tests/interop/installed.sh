# Shared by the scripts that try the broker as it is installed. They run from the checkout's root.

. tests/interop/prepare.sh

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# Runs a command until it succeeds, for at most a minute.
eventually() {
    local deadline=$((SECONDS + 60))
    until "$@" > /dev/null 2>&1; do
        [ "$SECONDS" -lt "$deadline" ] || fail "gave up waiting for: $*"
        sleep 0.05
    done
}

# Asserts that a text holds a fixed string.
says() {
    grep -qF -- "$2" <<< "$1" || fail "expected '$2' in: $1"
}

work=$(mktemp -d)
broker_pid=
export BROKER_CONTROL=$work/control.sock
# A script may define this again.
clean_up() { :; }
finish() {
    if [ $? != 0 ] && [ -f "$work/broker.log" ]; then cat "$work/broker.log" >&2; fi
    if [ -n "$broker_pid" ]; then kill -9 "$broker_pid" || true; fi
    clean_up
    rm -rf "$work"
}
trap finish EXIT

# Starts the `broker` of the PATH, and waits until it answers.
start_broker() {
    broker "$@" 2> "$work/broker.log" &
    broker_pid=$!
    eventually broker status
}

stop_broker() {
    kill -TERM "$broker_pid"
    wait "$broker_pid" || fail "the broker did not stop cleanly"
    broker_pid=
}

# Sends JSON to an input, and prints the message that an output then publishes.
through() {
    python3 - "$@" <<'END'
import json, os, socket, sys

def ask(request):
    link = socket.socket(socket.AF_UNIX)
    link.settimeout(60)
    link.connect(os.environ["BROKER_CONTROL"])
    link.sendall(json.dumps(request).encode() + b"\n")
    lines = link.makefile()
    answer = json.loads(lines.readline())
    assert "ok" in answer, answer
    return lines

messages = ask({"command": "subscribe", "ports": [sys.argv[3]]})
ask({"command": "pub", "port": sys.argv[1], "message": json.loads(sys.argv[2])})
print(json.dumps(json.loads(messages.readline())["ok"]["message"]))
END
}
