/* A frame at either hook: tc's ingress, or XDP. */
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* Only a program under a licence compatible with the GPL may call kernel functions. */
char licence[] SEC("license") = "Dual MIT/GPL";

/*
 * No loop may be left in a program. Without CAP_PERFMON, the verifier follows a mispredicted one for ever.
 * The compiler needs the bound `most` to unroll it, as `count` may be constant only after inlining.
 */
#define for_unrolled(at, count, most) _Pragma("unroll") for (int at = 0; at < (most); at++) if (at < (count))

/* Every function is inlined, so the compiler knows which of the two contexts there is. */
struct frame {
	struct __sk_buff *skb;
	struct xdp_md *xdp;
	void *data;
	void *end;
};

static __always_inline bool holds(const struct frame *frame, __u32 bytes)
{
	return frame->data + bytes <= frame->end;
}

static __always_inline __u32 length_of(const struct frame *frame, bool is_xdp)
{
	/* The verifier allows the difference of two pointers only with CAP_PERFMON. */
	return is_xdp ? bpf_xdp_get_buff_len(frame->xdp) : frame->skb->len;
}

/* Reads at an offset that varies, which the verifier allows on a pointer only with CAP_PERFMON. */
static __always_inline bool load(const struct frame *frame, bool is_xdp, __u32 offset, void *to, __u32 bytes)
{
	if (is_xdp)
		return !bpf_xdp_load_bytes(frame->xdp, offset, to, bytes);
	return !bpf_skb_load_bytes(frame->skb, offset, to, bytes);
}

static __always_inline struct frame frame_at_xdp(struct xdp_md *xdp)
{
	return (struct frame){ .xdp = xdp, .data = (void *)(long)xdp->data, .end = (void *)(long)xdp->data_end };
}

/* A program sees only a buffer's first piece, and some drivers put no more than Ethernet there. */
static __always_inline struct frame frame_at_tc(struct __sk_buff *skb)
{
	const __u32 up_to_ports = ETH_HLEN + sizeof(struct ipv6hdr) + 4;
	const __u32 usual_headers = 128;

	if ((void *)(long)skb->data + up_to_ports > (void *)(long)skb->data_end)
		bpf_skb_pull_data(skb, skb->len < usual_headers ? skb->len : usual_headers);
	return (struct frame){ .skb = skb, .data = (void *)(long)skb->data, .end = (void *)(long)skb->data_end };
}

/* An Ethernet address, in a form that is copied and compared by words. */
struct mac {
	__u16 words[3];
};

struct ethernet {
	struct mac to;
	struct mac from;
	__be16 type;
};

static __always_inline bool is_same_mac(const struct mac *one, const struct mac *other)
{
	return !((one->words[0] ^ other->words[0]) | (one->words[1] ^ other->words[1]) |
		 (one->words[2] ^ other->words[2]));
}

/*
 * An element of an array. Without CAP_PERFMON, Linux before 6.13 refuses a narrow store to a word of the stack that
 * has held a number. So the index takes a whole word, and scripts/bpf compiles for whole registers alone.
 */
static __always_inline void *element(void *array, __u64 index)
{
	return bpf_map_lookup_elem(array, &index);
}
