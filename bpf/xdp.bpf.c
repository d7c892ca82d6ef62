/*
 * The programs of the `xdp` back end:
 *
 *   if the frame belongs to a VLAN, or is not for this station, or is not IP:  pass
 *   if its flow is offloaded:                                                  send it, or have tc send it
 *   if its destination is one that the kernel keeps:                           pass
 *   if its queue has no socket:                                                count it, and drop it
 *   otherwise redirect it to that socket
 */

#include "kept.h"
#include "offload.h"

#define VLAN_ID 0xfff

struct vlan_tag {
	__be16 control;
	__be16 type;
};

/* The interface's own address. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct mac);
} station SEC(".maps");

/* By queue. */
struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

/* The count of frames that found no socket. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, __u64);
} strays SEC(".maps");

/* A veth has its tag beside the frame. On any other interface, the loader has this fail without a call. */
extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *xdp, __be16 *type, __u16 *control) __ksym;

static __always_inline int send(struct ethernet *ethernet, const struct carried *carried)
{
	if (carried->is_direct) {
		address(ethernet, carried->hop, carried->egress);
		return bpf_redirect(carried->egress->ifindex, 0);
	}
	/* Not every driver has XDP metadata, so the number of the slot or the way travels in the frame. */
	ethernet->to = read_seal();
	ethernet->from.words[0] = carried->number;
	return XDP_PASS;
}

static __always_inline int to_socket(struct xdp_md *xdp)
{
	int verdict = bpf_redirect_map(&sockets, xdp->rx_queue_index, XDP_DROP);
	__u64 *count = verdict == XDP_DROP ? element(&strays, 0) : NULL;

	if (count)
		__sync_fetch_and_add(count, 1);
	return verdict;
}

static __always_inline int handle(struct xdp_md *xdp, bool has_offload)
{
	__be16 tag_type = 0;
	__u16 tag_control = 0;
	bool has_tag = !bpf_xdp_metadata_rx_vlan_tag(xdp, &tag_type, &tag_control);
	struct frame frame = frame_at_xdp(xdp);
	struct ethernet *ethernet = frame.data;
	struct vlan_tag *tag = (void *)(ethernet + 1);
	const struct mac *own = element(&station, 0);
	struct carried carried;
	bool is_ours;

	if (tag_control & VLAN_ID || !own || (void *)(tag + 1) > frame.end || !is_same_mac(&ethernet->to, own))
		return XDP_PASS;
	/* A priority tag beside the frame would stay on it. */
	if (has_offload && !has_tag && carry(&frame, true, &carried))
		return send(ethernet, &carried);
	/* VLAN 0 only carries a priority. */
	if (ethernet->type == bpf_htons(ETH_P_8021Q))
		is_ours = !(tag->control & bpf_htons(VLAN_ID)) && is_in_transit(tag->type, tag + 1, frame.end);
	else
		is_ours = is_in_transit(ethernet->type, ethernet + 1, frame.end);
	return is_ours ? to_socket(xdp) : XDP_PASS;
}

SEC("xdp")
int steer(struct xdp_md *xdp)
{
	return handle(xdp, false);
}

SEC("xdp")
int carry_or_steer(struct xdp_md *xdp)
{
	return handle(xdp, true);
}
