/*
 * Carries the packets of offloaded flows, at either hook:
 *
 *   if the packet is a later fragment, or at its last hop, or its flow is in neither table:   leave it
 *   if a ticket of its flow is still out, or it is a first fragment, damaged,
 *      too long, or a UDP super-packet, or has options or extension headers,
 *      or its link may carry no more:                                                leave it, with a ticket
 *   otherwise count it and rewrite it, for the caller to send
 *
 * The kernel must not carry a packet while an earlier one of its flow still waits for a worker. So each packet
 * that is left gets the flow's next ticket, over its Ethernet destination, and the worker returns the ticket
 * once the packet has gone.
 */
#pragma once

#include <linux/tcp.h>
#include <linux/udp.h>

#include "light.h"

/* The first two bytes of a ticket. */
#define TICKET_MARK bpf_htons(0x56a7)
#define OF_WAY 0x8000
/* A packet with more is left without a ticket. */
#define MAX_EXTENSION_HEADERS 4

#define IP_MORE_FRAGMENTS 0x2000
#define IP_FRAGMENT_OFFSET 0x1fff
#define IPV6_FRAGMENT_OFFSET 0xfff8

/* The loader sets these: the port that the program is on, and whether it is a software device. */
const volatile __u16 ingress;
const volatile bool is_software;
/* What XDP writes over the destination of a frame that tc is to send. No frame from the wire can know it. */
const volatile struct mac seal;

/* A frame that is ready to leave, but for its Ethernet addresses. */
struct carried {
	const struct hop *hop;
	struct egress *egress;
	__u32 number; /* Of its slot, or with OF_WAY of its way. */
	bool is_direct; /* Whether XDP may send it itself. */
};

static __always_inline __u16 fold(__u64 sum)
{
	sum = (__u32)sum + (sum >> 32);
	__u32 half = sum + (sum >> 32);

	return (half + (half << 16 | half >> 16)) >> 16;
}

/* Each of the next two says whether the packet may be of an offloaded flow, and whether its header is plain. */
static __always_inline bool key_of_v4(const struct frame *frame, bool is_xdp, union flow_key *key, bool *is_plain)
{
	struct iphdr *ip = frame->data + ETH_HLEN;
	const __u32 *words = (void *)ip;

	/* What will not be forwarded cannot be overtaken, and needs no ticket. */
	if (ip->frag_off & bpf_htons(IP_FRAGMENT_OFFSET) || ip->ttl <= 1)
		return false;
	key->protocol = ip->protocol;
	key->addresses[0] = ip->saddr;
	key->addresses[1] = ip->daddr;
	if (ip->ihl != 5) {
		__u64 ports = 0;

		if (!load(frame, is_xdp, ETH_HLEN + 4 * ip->ihl, &ports, sizeof(key->ports)))
			return false;
		key->ports = ports;
		return true;
	}
	key->ports = words[5];
	*is_plain = ip->version == 4 && !(ip->frag_off & bpf_htons(IP_MORE_FRAGMENTS)) &&
		    fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]) == 0xffff;
	return true;
}

static __always_inline bool key_of_v6(const struct frame *frame, bool is_xdp, union flow_key *key, bool *is_plain)
{
	struct ipv6hdr *ip = frame->data + ETH_HLEN;
	const __be32 *addresses = ip->saddr.in6_u.u6_addr32;
	__u32 offset = ETH_HLEN + sizeof(*ip);
	__u8 next = ip->nexthdr;
	union {
		struct {
			__u8 next;
			__u8 length;
			__be16 fragment;
		};
		__be32 ports;
		__u64 whole_word;
	} start = { .whole_word = 0 };

	if (ip->hop_limit <= 1)
		return false;
	__builtin_memcpy(key->addresses, addresses, sizeof(key->addresses));
	if (next == IPPROTO_TCP || next == IPPROTO_UDP) {
		key->protocol = next;
		key->ports = *(__be32 *)(ip + 1);
		*is_plain = ip->version == 6;
		return true;
	}
#pragma unroll
	for (int passed = 0; passed <= MAX_EXTENSION_HEADERS; passed++) {
		if (!load(frame, is_xdp, offset, &start, sizeof(start.ports)))
			return false;
		switch (next) {
		case IPPROTO_TCP:
		case IPPROTO_UDP:
			key->protocol = next;
			key->ports = start.ports;
			return true;
		case IPPROTO_HOPOPTS:
		case IPPROTO_ROUTING:
		case IPPROTO_DSTOPTS:
			offset += 8 + 8 * start.length;
			break;
		case IPPROTO_AH:
			offset += 8 + 4 * start.length;
			break;
		case IPPROTO_FRAGMENT:
			if (start.fragment & bpf_htons(IPV6_FRAGMENT_OFFSET))
				return false;
			offset += 8;
			break;
		default:
			return false;
		}
		next = start.next;
	}
	return false;
}

/* The IP bytes that a packet has on the wire, a super-packet as its segments; or zero if it cannot be sent. */
static __always_inline __u32 bytes_on_wire(const struct frame *frame, bool is_xdp, __u32 header, __u32 length,
					   __u8 protocol, __u32 mtu)
{
	__u32 in_frame = length_of(frame, is_xdp);
	__u32 segment = is_xdp ? 0 : frame->skb->gso_size;
	struct tcphdr *tcp = frame->data + ETH_HLEN + header;

	/* It must hold its ports, and fill the frame but for Ethernet's own padding. */
	if (length < header + 4 || ETH_HLEN + length > in_frame)
		return 0;
	if (ETH_HLEN + length < in_frame && in_frame != ETH_ZLEN)
		return 0;
	if (!segment)
		return length <= mtu ? length : 0;
	/* UDP may be a tunnel, whose headers only the router can measure. */
	if (protocol != IPPROTO_TCP || (void *)(tcp + 1) > frame->end)
		return 0;

	__u32 headers = header + 4 * tcp->doff;

	if (length <= headers || (length > mtu && headers + segment > mtu))
		return 0;
	return length + (length - headers - 1) / segment * headers;
}

/* Whether a checksum holds just the pseudo-header's sum, as one does that is left for a card to finish. */
static __always_inline bool may_be_unfinished(const struct frame *frame, const union flow_key *key, __u32 header,
					      __u32 length)
{
	struct tcphdr *tcp = frame->data + ETH_HLEN + header;
	struct udphdr *udp = (void *)tcp;
	__u64 sum = bpf_htons(length - header) + bpf_htons((__u16)key->protocol);

	for_unrolled(at, header == sizeof(struct iphdr) ? 2 : 8, 8)
		sum += key->addresses[at];
	if (key->protocol == IPPROTO_UDP)
		return (void *)(udp + 1) <= frame->end && udp->check == fold(sum);
	return (void *)(tcp + 1) <= frame->end && tcp->check == fold(sum);
}

static __always_inline void issue_ticket(struct ethernet *ethernet, struct slot *slot, __u16 number)
{
	__u16 returned = slot->returned;
	__u16 ticket = slot->issued + 1;

	/* Zero stands for none. And when the numbers go round, one that came back long ago must not pass for the last. */
	ticket += !ticket;
	ticket += ticket == returned;
	ticket += !ticket;
	slot->issued = ticket;
	ethernet->to = (struct mac){ { TICKET_MARK, number, ticket } };
}

static __always_inline void decrement_hop_limit(const struct frame *frame, bool is_xdp, bool is_ipv6)
{
	struct iphdr *v4 = frame->data + ETH_HLEN;
	struct ipv6hdr *v6 = (void *)v4;

	if (is_ipv6) {
		v6->hop_limit--;
		/* A card may have summed the whole packet. In IPv4 the two changes cancel. */
		if (!is_xdp)
			bpf_csum_update(frame->skb, ~(__u32)bpf_htons(1));
	} else {
		__u32 sum = v4->check + bpf_htons(0x0100);

		/* Carrying at 0xffff too gives the zero that a fresh sum would (RFC 1624). */
		v4->check = sum + (sum >= 0xffff);
		v4->ttl--;
	}
}

/* A packet of a flow that may be offloaded. */
struct packet {
	const struct frame *frame;
	union flow_key key;
	bool is_xdp;
	bool is_ipv6;
	bool is_plain;
};

/* The bytes that a packet would have on the wire, if the kernel can send it by a hop, and otherwise zero. */
static __always_inline __u32 prepare(const struct packet *packet, const struct hop *hop, struct carried *carried)
{
	const struct frame *frame = packet->frame;
	const __u32 header = packet->is_ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
	struct iphdr *v4 = frame->data + ETH_HLEN;
	struct ipv6hdr *v6 = (void *)v4;
	struct egress *egress = egress_of(hop);

	if (!egress || !packet->is_plain)
		return 0;

	__u32 length = packet->is_ipv6 ? header + bpf_ntohs(v6->payload_len) : bpf_ntohs(v4->tot_len);
	bool is_direct = packet->is_xdp && egress->takes_xdp && !(hop->egress & NEEDS_SKB);

	if (is_direct && is_software && may_be_unfinished(frame, &packet->key, header, length))
		return 0;
	*carried = (struct carried){ .hop = hop, .egress = egress, .is_direct = is_direct };
	return bytes_on_wire(frame, packet->is_xdp, header, length, packet->key.protocol, egress->mtu);
}

static __always_inline bool carry_heavy(const struct packet *packet, struct slot *slot, __u32 number,
					struct carried *carried)
{
	slot->seen = bpf_ktime_get_coarse_ns() >> CLOCK_SHIFT;

	__u32 bytes = prepare(packet, &slot->hop, carried);

	if (slot->issued != slot->returned || !bytes || !pay(&slot->hop, bytes)) {
		issue_ticket(packet->frame->data, slot, number);
		return false;
	}
	__sync_fetch_and_add(&slot->count, 1ULL << PACKETS_SHIFT | bytes);
	carried->number = number;
	return true;
}

/* A light flow's tickets count from 2, and name no slot. One that runs out of them is heavy. */
static __always_inline void issue_light_ticket(struct ethernet *ethernet, struct cell *cell, __u64 seen)
{
	for_unrolled(turn, 3, 3) {
		__u16 ticket = cell->word & TICKET_MASK;

		ticket += !ticket;
		ticket += ticket < TICKET_MASK;
		if (change(cell, (cell->word & ~(SEEN_MASK | TICKET_MASK)) | seen | ticket)) {
			ethernet->to = (struct mac){ { TICKET_MARK, 0, ticket | cell->rows % SERIES << CLASS_SHIFT } };
			return;
		}
		if (!is_its_flows(cell))
			return;
	}
}

static __always_inline bool carry_light(const struct packet *packet, struct cell *cell, struct carried *carried)
{
	__u64 seen = bpf_ktime_get_coarse_ns() >> CELL_CLOCK_SHIFT << SEEN_SHIFT & SEEN_MASK;
	__u32 number = way_of(cell), class = class_of(cell);
	const struct way *way = element(&ways, number);

	if (!way)
		return false;

	__u32 bytes = prepare(packet, &way->hop, carried);
	__u64 quads = quads_of(cell, bytes);

	if (cell->word & TICKET_MASK || way->ingress != ingress + 1U || !bytes ||
	    (cell->word >> QUADS_SHIFT) + quads > MOST_QUADS || !pay(&way->hop, bytes)) {
		issue_light_ticket(packet->frame->data, cell, seen);
		return false;
	}
	seen += quads << QUADS_SHIFT;
	if (!change(cell, (cell->word & ~SEEN_MASK) + seen) && is_its_flows(cell))
		change(cell, (cell->word & ~SEEN_MASK) + seen);
	count_on_way(number, class, bytes);
	carried->number = number | OF_WAY;
	return true;
}

static __always_inline bool carry_ip(const struct frame *frame, bool is_xdp, bool is_ipv6, struct carried *carried)
{
	const __u32 header = is_ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
	const int words = is_ipv6 ? V6_WORDS : V4_WORDS;
	struct packet packet = { frame, { .ingress = ingress, .is_ipv6 = is_ipv6 }, is_xdp, is_ipv6, false };
	union flow_key *key = &packet.key;
	struct cell cell;
	__u32 number;

	/* Only TCP and UDP are offloaded, so whatever another protocol has in the ports' place finds nothing. */
	if (!holds(frame, ETH_HLEN + header + 4) ||
	    !(is_ipv6 ? key_of_v6(frame, is_xdp, key, &packet.is_plain) :
			key_of_v4(frame, is_xdp, key, &packet.is_plain)))
		return false;

	__u64 hash = hash_of(key, words, 0);
	struct slot *slot = find_slot(key, words, hash, &number);

	if (slot ? !carry_heavy(&packet, slot, number, carried) :
		   !find_cell(key, words, hash, &cell) || !carry_light(&packet, &cell, carried))
		return false;
	decrement_hop_limit(frame, is_xdp, is_ipv6);
	return true;
}

/* Says whether the kernel carries an untagged frame for this station, which holds its Ethernet header. */
static __always_inline bool carry(const struct frame *frame, bool is_xdp, struct carried *carried)
{
	const struct ethernet *ethernet = frame->data;

	if (ethernet->type == bpf_htons(ETH_P_IP))
		return carry_ip(frame, is_xdp, false, carried);
	return ethernet->type == bpf_htons(ETH_P_IPV6) && carry_ip(frame, is_xdp, true, carried);
}

static __always_inline void address(struct ethernet *ethernet, const struct hop *hop, const struct egress *egress)
{
	ethernet->to = hop->next_hop;
	ethernet->from = egress->mac;
}

static __always_inline struct mac read_seal(void)
{
	return (struct mac){ { seal.words[0], seal.words[1], seal.words[2] } };
}
