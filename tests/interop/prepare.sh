# Sourced by a test's `run`, from the root of the checkout.

# Installs those of the Debian packages that are missing.
need_packages() {
    if [ "$(dpkg-query -W -f '${Status}\n' "$@" 2>/dev/null | grep -c 'ok installed')" -ne $# ]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@"
    fi
}

# Builds the broker and its plugins into the folder $programs, and puts that on the PATH.
need_broker() {
    # With the features that `cargo test --workspace` has, so that nothing is compiled twice.
    cargo build --quiet --workspace --lib --bins --examples
    programs="$(realpath "${CARGO_TARGET_DIR:-target}")/debug"
    export PATH="$programs:$PATH" PYTHONPATH="$PWD/tests/interop" PYTHONDONTWRITEBYTECODE=1
}

# Installs packages from PyPI for the interpreter $python.
need_python() {
    python="${CARGO_TARGET_DIR:-target}/interop-python/bin/python"
    [ -x "$python" ] || python3 -m venv "${python%/bin/python}"
    "$python" -m pip install --quiet --disable-pip-version-check "$@"
}
