/* The loop's wire. It gives a packet the ports of a random flow at each hop, and lets nothing but UDP go round. */

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char licence[] SEC("license") = "Dual MIT/GPL";

/* The loader sets these: the flows of each source, their family, and the interface whose far end is `in`. */
const volatile __u32 flows;
const volatile bool is_ipv6;
const volatile __u32 entrance;

/* Offsets in a frame, which `generator.rs` lays out. */
#define HEAD 64
#define PROTOCOL (ETH_HLEN + (is_ipv6 ? 6 : 9))
#define TTL (ETH_HLEN + (is_ipv6 ? 7 : 8))
#define PORTS (ETH_HLEN + (is_ipv6 ? 40 : 20))
#define SCATTERS (PORTS + 8)
#define DISCARD 9

/* Says whether the frame is a generator's. */
static __always_inline bool scatter(__u8 *frame, __u8 *end)
{
	const struct ethhdr *ethernet = (void *)frame;
	__be16 type = is_ipv6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);

	if (frame + HEAD > end || ethernet->h_proto != type || frame[PROTOCOL] != IPPROTO_UDP)
		return false;
	if (frame[SCATTERS])
		*(__u32 *)(frame + PORTS) = DISCARD << 24 | (__u64)bpf_get_prandom_u32() * flows >> 32;
	return true;
}

SEC("classifier")
int scatter_at_tc(struct __sk_buff *skb)
{
	return scatter((void *)(long)skb->data, (void *)(long)skb->data_end) ? TC_ACT_UNSPEC : TC_ACT_SHOT;
}

/* The second link joins the first. */
SEC("classifier")
int join_at_tc(struct __sk_buff *skb __attribute__((unused)))
{
	return bpf_redirect(entrance, 0);
}

/* In a long loop, a packet that does not scatter ends its way on the wire, where a tap can see it. */
static __always_inline bool has_arrived(const __u8 *frame)
{
	return frame[TTL] == 1 && !frame[SCATTERS];
}

SEC("classifier")
int relay_at_tc(struct __sk_buff *skb)
{
	__u8 *frame = (void *)(long)skb->data;

	if (!scatter(frame, (void *)(long)skb->data_end) || has_arrived(frame))
		return TC_ACT_SHOT;
	return bpf_redirect(entrance, 0);
}

SEC("xdp")
int relay_at_xdp(struct xdp_md *xdp)
{
	__u8 *frame = (void *)(long)xdp->data;

	if (!scatter(frame, (void *)(long)xdp->data_end))
		return XDP_DROP;
	return has_arrived(frame) ? XDP_PASS : bpf_redirect(entrance, 0);
}
