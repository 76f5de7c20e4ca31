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

# need_kernel FOLDER PATTERN...: unpacks Debian's kernel there, with the modules that match.
need_kernel() {
    local folder=$1 package
    shift
    [ ! -d "$folder" ] || return 0
    apt-get update -qq
    package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2; exit }')
    rm -rf "$folder.part" && mkdir "$folder.part"
    (cd "$folder.part" && apt-get download -qq "$package" && dpkg-deb --fsys-tarfile ./*.deb |
        tar -x --wildcards '*/vmlinuz-*' "$@" && rm ./*.deb)
    mv "$folder.part" "$folder"
}

# boot_guest KERNEL ROOT: runs ROOT/init in QEMU. It must print `begin` and, last, `all passed`.
boot_guest() {
    (cd "$2" && find . | cpio --quiet -o -H newc) >"$2.initrd"
    timeout 15m qemu-system-x86_64 -accel tcg -m 1024 -nic none -nographic -no-reboot \
        -kernel "$1"/boot/vmlinuz-* -initrd "$2.initrd" \
        -append 'console=ttyS0 quiet panic=-1' </dev/null >"$2.console"
    sed -n '/^begin/,$p' "$2.console"
    grep -q '^all passed' "$2.console"
}
