/*
 * The table of heavy flows: a chain of slots for each bucket, in arrays that the process maps into its
 * memory. It alone adds and removes flows, in src/linux/io/offload/, which has the same structures and the same hash.
 *
 * A look-up calls nothing, and touches one cache line besides those of its bucket. The kernel's own hash map would
 * cost as much as all the rest of the program.
 */
#pragma once

#include "frame.h"

/* The process makes no longer chain. */
#define LONGEST_CHAIN 8
/* The words of a key that IPv4 uses, and all of them. */
#define V4_WORDS 2
#define V6_WORDS 5
/* A slot's count has the packets above this bit, and the bytes below it. */
#define PACKETS_SHIFT 36
/* A slot's clock counts units of about a millisecond. */
#define CLOCK_SHIFT 20
/* In a hop's egress: its packets may have unfinished checksums, which only a socket buffer can carry. */
#define NEEDS_SKB 0x8000
/* Its low bits are the port. Those between are one more than the number of the meter that it pays, or zero. */
#define PORT_MASK 0x03ff
#define METER_MASK 0x7c00
#define METER_SHIFT 10

union flow_key {
	struct {
		__be32 ports;
		__u16 ingress;
		__u8 protocol;
		__u8 is_ipv6;
		__be32 addresses[8]; /* The source's, and at once the destination's. */
	};
	__u64 words[V6_WORDS];
};

/* How a flow's packets leave. */
struct hop {
	__u16 egress;
	struct mac next_hop;
};

struct slot {
	union flow_key key;
	__u64 count;
	__u16 seen;
	__u16 issued; /* The last ticket. See offload.h. */
	__u16 returned;
	__u16 next; /* In its chain. No flow has slot zero. */
	struct hop hop;
};

_Static_assert(sizeof(struct slot) == 64, "a slot is one cache line");

/* A port, as a way out. */
struct egress {
	__u32 ifindex;
	__u32 mtu;
	struct mac mac;
	__u8 has_queues; /* Whether packets of one flow could wait in different queues. */
	__u8 takes_xdp; /* Whether a frame may be redirected to it from XDP. */
};

/* The bytes that a link has carried, and may have carried. Workers pay it too. See src/linux/io/meters.rs. */
struct meter {
	__u64 spent;
	__u64 limit;
	__u64 padding[6];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct meter);
} meters SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, __u16[4]); /* The kernel would pad a smaller value to this. */
} buckets SEC(".maps");

/* A bit for each bucket that has a chain. It is small enough to stay in the cache while light flows pass it by. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, __u64);
} occupied SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct slot);
} slots SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct egress);
} egresses SEC(".maps");

/* The loader sets these. */
const volatile __u64 hash_secrets[2][2 * V6_WORDS];
const volatile __u32 bucket_shift;

/* Thorup's pair-multiply-shift, before the shift, by one of the secrets. It leaves out the port that a flow comes by. */
static __always_inline __u64 hash_of(const union flow_key *key, int words, int secret)
{
	__u64 hash = 0;

	for_unrolled(at, words, V6_WORDS)
		hash += (hash_secrets[secret][2 * at] + (__u32)key->words[at]) *
			(hash_secrets[secret][2 * at + 1] + (key->words[at] >> (at ? 32 : 48)));
	return hash;
}

/* That hash leaves keys in a row too evenly spaced. No two numbers give the same here. */
static __always_inline __u64 mix(__u64 hash)
{
	return (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
}

static __always_inline struct slot *find_slot(const union flow_key *key, int words, __u64 hash, __u32 *number)
{
	__u32 bucket = mix(hash) >> bucket_shift;
	__u32 row = bucket / 4, word = bucket / 64;
	const __u64 *bits = element(&occupied, word);

	if (!bits || !(*bits >> bucket % 64 & 1))
		return NULL;

	const __u64 *heads = element(&buckets, row);

	if (!heads)
		return NULL;
	*number = (__u16)(*heads >> 16 * (bucket % 4));
#pragma unroll
	for (int step = 0; step < LONGEST_CHAIN; step++) {
		struct slot *slot = *number ? element(&slots, *number) : NULL;
		__u64 difference = 0;

		if (!slot)
			break;
		for_unrolled(at, words, V6_WORDS)
			difference |= slot->key.words[at] ^ key->words[at];
		if (!difference)
			return slot;
		*number = slot->next;
	}
	return NULL;
}

static __always_inline struct egress *egress_of(const struct hop *hop)
{
	__u32 port = hop->egress & PORT_MASK;

	return element(&egresses, port);
}

/* Whether a flow may carry so many more bytes, which then count as spent. */
static __always_inline bool pay(const struct hop *hop, __u32 bytes)
{
	if (!(hop->egress & METER_MASK))
		return true;

	__u32 number = ((hop->egress & METER_MASK) >> METER_SHIFT) - 1;
	struct meter *meter = element(&meters, number);

	if (!meter || meter->spent + bytes > meter->limit)
		return false;
	__sync_fetch_and_add(&meter->spent, bytes);
	return true;
}
