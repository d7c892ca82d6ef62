/* The programs at tc's ingress. */

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "kept.h"
#include "offload.h"

#define TCX_NEXT TC_ACT_UNSPEC
#define VLAN_ID 0xfff
#define DHCP_CLIENT 68

/* The loader sets this: the mark of the frames that the packet sockets take, whose low half is their queue too. */
const volatile __u32 diverted;

/* VLAN 0 only carries a priority, and counts as no tag. */
static __always_inline bool is_to_forward(const struct frame *frame)
{
	const struct ethernet *ethernet = frame->data;
	struct __sk_buff *skb = frame->skb;

	if (skb->pkt_type != PACKET_HOST || (skb->vlan_present && skb->vlan_tci & VLAN_ID))
		return false;
	return holds(frame, ETH_HLEN) && is_in_transit(ethernet->type, frame->data + ETH_HLEN, frame->end);
}

/* An offer comes to an address that is not yet the host's, and clients listen after tc. */
static __always_inline bool may_be_dhcp_offer(const struct frame *frame)
{
	const struct ethernet *ethernet = frame->data;
	const struct iphdr *ip = (void *)(ethernet + 1);
	const struct udphdr *udp = (void *)(ip + 1);

	return (void *)(udp + 1) <= frame->end && ethernet->type == bpf_htons(ETH_P_IP) &&
	       ip->protocol == IPPROTO_UDP && udp->dest == bpf_htons(DHCP_CLIENT);
}

/* Sends a frame through its egress's qdisc, in the queue that its flow's packets from userspace are in. */
static __always_inline int send(struct __sk_buff *skb, const struct egress *egress)
{
	/* That is picked by a hash of the packet itself, once it has forgotten what it came with. */
	skb->queue_mapping = 0;
	if (skb->hash)
		bpf_set_hash_invalid(skb);
	if (!egress->has_queues || !skb->sk)
		return bpf_redirect(egress->ifindex, 0);
	/* Over a veth it still belongs to its sender's socket, which has a queue of its own. A clone does not. */
	bpf_clone_redirect(skb, egress->ifindex, 0);
	return TC_ACT_SHOT;
}

/* For `packet` without offload. Its sockets have had their copy already, and the kernel's own is dropped. */
SEC("classifier")
int drop_transit(struct __sk_buff *skb)
{
	struct frame frame = frame_at_tc(skb);

	return is_to_forward(&frame) && !may_be_dhcp_offer(&frame) ? TC_ACT_SHOT : TCX_NEXT;
}

/* For `packet` with offload. Its sockets come after tc, beside IP, which drops what is for another station. */
SEC("classifier")
int carry_or_divert(struct __sk_buff *skb)
{
	struct frame frame = frame_at_tc(skb);
	struct carried carried;

	if (skb->pkt_type == PACKET_HOST && !skb->vlan_present && holds(&frame, ETH_HLEN) &&
	    carry(&frame, false, &carried)) {
		address(frame.data, carried.hop, carried.egress);
		return send(skb, carried.egress);
	}
	if (is_to_forward(&frame)) {
		/* A later filter may set the one, and an ifb sets the other. */
		skb->mark = diverted;
		skb->queue_mapping = (__u16)diverted;
		if (!may_be_dhcp_offer(&frame))
			bpf_skb_change_type(skb, PACKET_OTHERHOST);
	}
	return TCX_NEXT;
}

/* For `xdp` with offload: sends the frames that XDP has rewritten, and could not send itself. */
SEC("classifier")
int send_sealed(struct __sk_buff *skb)
{
	struct ethernet *ethernet = (void *)(long)skb->data;
	struct mac own = read_seal();

	if ((void *)(ethernet + 1) > (void *)(long)skb->data_end || !is_same_mac(&ethernet->to, &own))
		return TCX_NEXT;

	__u32 number = ethernet->from.words[0] & ~OF_WAY;
	bool is_light = ethernet->from.words[0] & OF_WAY;
	const void *found = is_light ? element(&ways, number) : element(&slots, number);

	if (!found)
		return TC_ACT_SHOT;
	/* The verifier allows no offset from what may be null, so that test must come first. */
	barrier_var(found);

	const struct hop *hop = is_light ? &((const struct way *)found)->hop : &((const struct slot *)found)->hop;
	struct egress *egress = egress_of(hop);

	if (!egress)
		return TC_ACT_SHOT;
	address(ethernet, hop, egress);
	return send(skb, egress);
}
