/*
 * The table of light flows. What limits a forwarder among many flows is the memory that each packet touches, so a flow
 * has only a cell of 12 bytes, which holds most of a hash in the place of its key. All else is in a way, which many flows share.
 * src/linux/io/offload/ has the same structures, and says who writes what.
 */
#pragma once

#include "flows.h"

#define CELLS 5
/* A flow is in its own row, or in one of the next. */
#define PROBES 3
#define WAYS 2048
/* Cores count apart, as far as there are lanes. */
#define LANES 4

/* A cell's word has these fields, from the lowest bit. */
#define TICKET_MASK 0x3f
#define CLASS_SHIFT 6
#define WAY_SHIFT 8
#define CHECK_SHIFT 19
#define SEEN_SHIFT 35
#define QUADS_SHIFT 50
#define SEEN_MASK (0x7fffULL << SEEN_SHIFT)
#define MOST_QUADS 0x3fff
/* No one reads the bytes of a flow of this class. Those of the next go to an account, and are untracked too. */
#define UNTRACKED 2
/* A ticket's other bits are the number of rows, modulo this. */
#define SERIES 1021
/* A cell's clock counts units of about four milliseconds. */
#define CELL_CLOCK_SHIFT 22

struct row {
	__u32 tags[CELLS];
	__u32 padding;
	__u64 words[CELLS];
};

struct way {
	struct hop hop;
	__u64 ingress; /* One more than its port, or zero while it is closed. */
};

/* As a slot's count, for each class. */
struct counts {
	__u64 of_class[4];
};

/* Its one element is an array of rows, which the process replaces with a longer one. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, __u32);
	__type(value, __u32);
} rows SEC(".maps");

/* The number of those rows that are a flow's own. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, __u64);
} row_count SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct way);
} ways SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct counts);
} way_counts SEC(".maps");

/* A flow's cell, and its word when it was last read. */
struct cell {
	__u64 *at;
	__u64 word;
	__u16 check;
	__u64 rows;
};

static __always_inline bool is_its_flows(const struct cell *cell)
{
	return cell->word && (__u16)(cell->word >> CHECK_SHIFT) == cell->check;
}

static __always_inline bool find_cell(const union flow_key *key, int words, __u64 first_hash, struct cell *cell)
{
	__u64 hash = mix((first_hash >> 32 << 32) | hash_of(key, words, 1) >> 32);
	const __u64 *count = element(&row_count, 0);
	void *table = element(&rows, 0);
	__u32 tag = hash | 1;

	if (!count || !table)
		return false;

	__u32 own = (hash >> 32) * *count >> 32;

#pragma unroll
	for (int probe = 0; probe < PROBES; probe++) {
		__u32 number = own + probe;
		struct row *row = element(table, number);

		if (!row)
			break;
#pragma unroll
		for (int at = 0; at < CELLS; at++) {
			if (row->tags[at] != tag)
				continue;
			*cell = (struct cell){ &row->words[at], *(volatile __u64 *)&row->words[at], hash >> 32, *count };
			return is_its_flows(cell);
		}
	}
	return false;
}

/* Gives it another word, unless the process has just changed it. Then it is read again. */
static __always_inline bool change(struct cell *cell, __u64 word)
{
	__u64 before = cell->word;

	cell->word = __sync_val_compare_and_swap(cell->at, before, word);
	return cell->word == before;
}

static __always_inline __u32 way_of(const struct cell *cell)
{
	return (cell->word >> WAY_SHIFT) % WAYS;
}

static __always_inline __u32 class_of(const struct cell *cell)
{
	return cell->word >> CLASS_SHIFT & 3;
}

/* Its own count is of fours of bytes, and stops short of 64 KiB. A flow that gets there is heavy. */
static __always_inline __u64 quads_of(const struct cell *cell, __u32 bytes)
{
	return class_of(cell) == UNTRACKED ? 0 : (bytes + 2) / 4;
}

static __always_inline void count_on_way(__u32 way, __u32 class, __u32 bytes)
{
	__u32 number = bpf_get_smp_processor_id() % LANES * WAYS + way;
	struct counts *counts = element(&way_counts, number);
	__u64 more = 1ULL << PACKETS_SHIFT | bytes;

	if (!counts)
		return;
	/* The verifier allows an offset that varies only with CAP_PERFMON. */
	if (class == 1)
		__sync_fetch_and_add(&counts->of_class[1], more);
	else if (class >= UNTRACKED)
		__sync_fetch_and_add(&counts->of_class[UNTRACKED], more);
	else
		__sync_fetch_and_add(&counts->of_class[0], more);
}
