# shellcheck shell=bash
# In a guest, which is the router: a LAN, two providers and a server, and the means to judge what happens.
#
#   client 198.18.0.2 -- lan0  guest  wan0 -- p0 198.18.1.2  world (198.19.0.1)
#                                     wan1 -- p1 198.18.2.2

inside() { ip netns exec "$@"; }

# The guest's own interfaces are left down, for whatever manages them.
build_home() {
    local link
    ip netns add client && ip netns add world
    ip link add lan0 type veth peer name eth0 netns client
    ip -n client address add 198.18.0.2/24 dev eth0 && ip -n client link set eth0 up
    ip -n client route add default via 198.18.0.1
    ip -n world address add 198.19.0.1/32 dev lo && ip -n world link set lo up
    for link in 0 1; do
        ip link add "wan$link" type veth peer name "p$link" netns world
        ip -n world address add "198.18.$((link + 1)).2/24" dev "p$link" && ip -n world link set "p$link" up
    done
    inside world dnsmasq --conf-file=/dev/null --pid-file=/run/world-dnsmasq --leasefile-ro --no-resolv --no-ping \
        --dhcp-authoritative --dhcp-ignore-clid --dhcp-range=198.18.1.100,198.18.1.100,1h --dhcp-range=198.18.2.100,198.18.2.100,1h --address=/test/198.19.0.1
    inside world setsid --fork timeout 1h python3 "$(dirname "${BASH_SOURCE[0]}")/server.py" >/dev/null 2>&1
}

# The address that the server sees a new connection from, which a node makes.
seen_as() { inside "${1:-client}" curl -sm 5 http://198.19.0.1/ || true; }
is_seen_as() { [[ $(seen_as "${2:-}") == "$1" ]]; }

link_field() {
    sapor status --json | python3 -c 'import json, sys; print(json.load(sys.stdin)["links"][int(sys.argv[1])][sys.argv[2]])' "$@"
}
has() { [[ $(link_field "$1" "$2") == "$3" ]]; }

# Waits until a command succeeds, and ends the script if it does not within a minute and a half.
holds() {
    local deadline=$((SECONDS + 90))
    until "${@:2}"; do
        if ((SECONDS > deadline)); then
            echo "FAILED: $1"
            sapor status || true
            ip rule && ip route show table all | grep -v 'table local'
            journalctl --no-pager -n 40 || true
            exit 1
        fi
        sleep 0.5
    done
    echo "ok: $1"
}
