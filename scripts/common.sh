# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the top of the checkout.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
PATH=$PATH:/usr/sbin:/sbin

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs the Debian package of each COMMAND:PACKAGE whose command is missing. A file's whole path will do too.
need() {
    local pair missing=()
    for pair; do
        command -v "${pair%%:*}" >/dev/null || [[ $pair == /* && -e ${pair%%:*} ]] || missing+=("${pair#*:}")
    done
    ((${#missing[@]} == 0)) || apt_install "${missing[@]}"
}

# Puts a command on the path from a Debian package that is not installed, as that would start a service.
borrow() {
    local tools=$PWD/target/tools
    PATH=$PATH:$tools/usr/bin:$tools/usr/sbin
    ! command -v "$1" >/dev/null || return 0
    command -v apt-get >/dev/null || apt_install "$2"
    echo "Fetching $1 from the package $2" >&2
    mkdir -p "$tools"
    (
        cd "$tools" || exit
        apt-get download -qq "$2" 2>/dev/null || { as_root apt-get update -qq && apt-get download -qq "$2"; }
        dpkg-deb --fsys-tarfile "$2"_*.deb | tar -x --wildcards "./usr/*bin/$1"
        rm "$2"_*.deb
    )
}

# The files that say where this machine gets Debian 12's packages.
debian_sources() {
    grep -rl --include='*.list' --include='*.sources' bookworm-security /etc/apt ||
        { echo "error: this needs Debian 12's package sources in /etc/apt" >&2 && return 1; }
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

# Runs the function FIRST while the rest of the line runs, shows its output after that, and fails if either does.
beside() {
    local log first failed=0
    log=$(mktemp)
    "$1" >"$log" 2>&1 &
    first=$!
    "${@:2}" || failed=1
    wait "$first" || failed=1
    cat "$log"
    rm "$log"
    return "$failed"
}

# Runs cargo as this user, and the programs that it builds as root, which namespaces and BPF need.
cargo_as_root() {
    if ((EUID == 0)); then
        cargo "$@"
    else
        cargo --config "target.'cfg(target_os = \"linux\")'.runner = ['sudo', 'env', 'PATH=$PATH', 'RUST_TEST_THREADS=${RUST_TEST_THREADS:-1}']" "$@"
    fi
}
