# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the top of the checkout.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
PATH=$PATH:/usr/sbin:/sbin

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs the Debian package of each COMMAND:PACKAGE whose command is missing.
need() {
    local pair missing=()
    for pair; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]} == 0)) || apt_install "${missing[@]}"
}

apt_install() {
    if ! command -v apt-get >/dev/null; then
        echo "error: install these first (Debian's names): $*" >&2
        return 1
    fi
    echo "Installing $*" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

# Runs cargo as this user, and the programs that it builds as root, which namespaces and BPF need.
cargo_as_root() {
    if ((EUID == 0)); then
        cargo "$@"
    else
        cargo --config "target.'cfg(target_os = \"linux\")'.runner = ['sudo', 'env', 'PATH=$PATH', 'RUST_TEST_THREADS=${RUST_TEST_THREADS:-1}']" "$@"
    fi
}
