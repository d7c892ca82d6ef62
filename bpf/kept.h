/*
 * The destinations that stay with the kernel: the host's own, broadcast and multicast.
 * src/linux/io/bpf/kept.rs fills these maps.
 *
 * A walk of the trie costs as much as the rest of a program, so a filter comes first. It knows the first bits
 * of each wide prefix and the last bits of each single address, and most packets in transit match neither.
 */
#pragma once

#include "frame.h"

#define FILTER_BITS 12
#define FILTER_SIZE (1 << FILTER_BITS)
/* The flags of a byte of the filter. Those of IPv6 are two bits higher. */
#define BY_FIRST_BITS 1
#define BY_LAST_BITS 2

struct kept_key {
	__u32 prefix_length; /* Counting the next word. */
	__u32 is_ipv6;
	__be32 address[4];
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__type(key, struct kept_key);
	__type(value, __u8);
} kept_trie SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, __u8[FILTER_SIZE]);
} kept_filter SEC(".maps");

static __always_inline bool is_kept_address(const __be32 *address, bool is_ipv6)
{
	const int words = is_ipv6 ? 4 : 1;
	__u64 first = bpf_ntohl(address[0]) >> (32 - FILTER_BITS);
	__u64 last = bpf_ntohl(address[words - 1]);
	const __u8 *filter = element(&kept_filter, 0);

	if (!filter)
		return true;
	/* The verifier forgets the range of what is swapped, so the mask must not be optimised away. */
	barrier_var(first);
	barrier_var(last);
	if (!((filter[first % FILTER_SIZE] & BY_FIRST_BITS << 2 * is_ipv6) |
	      (filter[last % FILTER_SIZE] & BY_LAST_BITS << 2 * is_ipv6)))
		return false;

	struct kept_key key = { .prefix_length = 32 + 32 * words, .is_ipv6 = is_ipv6 };

	__builtin_memcpy(key.address, address, 4 * words);
	return bpf_map_lookup_elem(&kept_trie, &key);
}

/* Whether a packet is IP, and not for the kernel. One that is too short to have a destination counts. */
static __always_inline bool is_in_transit(__be16 type, void *packet, void *end)
{
	struct iphdr *v4 = packet;
	struct ipv6hdr *v6 = packet;

	if (type == bpf_htons(ETH_P_IP))
		return (void *)(v4 + 1) > end || !is_kept_address(&v4->daddr, false);
	if (type == bpf_htons(ETH_P_IPV6))
		return (void *)(v6 + 1) > end || !is_kept_address(v6->daddr.in6_u.u6_addr32, true);
	return false;
}
